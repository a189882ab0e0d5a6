//! What Kubernetes shows of one replica, and why it is not ready.

use serde_json::Value;

use crate::conditions::Problem;
use crate::platform::Child;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum State {
    /// No pod, or one that is terminating.
    Gone,
    /// The pod is there, and its process is not.
    Stopped,
    /// The process runs, and may be voting, but has not caught up.
    Behind,
    Ready,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Revision {
    Current,
    /// The StatefulSet has changed and its controller has not seen that, so a new pod might be an old one.
    Unsettled,
    Outdated,
    /// The pod holds a deleted claim, which goes only once the pod has gone. Replacing it costs its data.
    Doomed,
}

#[derive(Clone, Debug)]
pub struct Replica<'a> {
    pub name: String,
    pub pod: Option<&'a Child>,
    pub state: State,
    pub revision: Revision,
}

impl<'a> Replica<'a> {
    pub fn new(set: &Child, claim: &Child, pod: Option<&'a Child>) -> Self {
        let state = match pod {
            None => State::Gone,
            Some(pod) if pod.is_terminating() => State::Gone,
            Some(pod) if pod.has_condition("Ready") => State::Ready,
            Some(pod) if container(pod)["state"]["running"].is_object() => State::Behind,
            Some(_) => State::Stopped,
        };
        let revision = match pod {
            _ if set.body["status"]["observedGeneration"].as_i64() != set.meta.generation => Revision::Unsettled,
            Some(pod) if claim.is_terminating() && pod.text("/spec/nodeName").is_some() => Revision::Doomed,
            Some(pod) if pod.label("controller-revision-hash") != set.text("/status/updateRevision") => {
                Revision::Outdated
            }
            _ => Revision::Current,
        };
        Self { name: set.name().into(), pod, state, revision }
    }

    pub fn is_ready(&self) -> bool {
        self.state == State::Ready
    }

    pub fn node(&self) -> Option<&str> {
        self.pod?.text("/spec/nodeName")
    }

    /// Why it is not ready. `own_word` is what the replica says about itself, if it answers.
    pub fn problem(&self, own_word: Option<&str>) -> Option<Problem> {
        let name = &self.name;
        let starting = |message| Some(Problem::new("Starting", message));
        match (&self.state, self.pod) {
            (State::Ready, _) => None,
            (_, None) => starting(format!("{name} has no pod yet")),
            (State::Gone, Some(pod)) => starting(format!("pod {} is terminating", pod.name())),
            (State::Stopped, Some(pod)) => {
                obstacle(pod).or_else(|| starting(format!("pod {} is starting", pod.name())))
            }
            (State::Behind, Some(_)) => match own_word {
                Some("") => starting(format!("{name} is catching up")),
                Some(word) => starting(format!("{name}: {word}")),
                None => starting(format!("{name} on node {} does not answer", self.node().unwrap_or_default())),
            },
        }
    }
}

fn container(pod: &Child) -> &Value {
    &pod.body["status"]["containerStatuses"][0]
}

/// What keeps a pod from running, if it is more than time.
pub fn obstacle(pod: &Child) -> Option<Problem> {
    let (name, container) = (pod.name(), container(pod));
    let text = |value: &Value| value.as_str().unwrap_or_default().trim().to_owned();
    if let Some(refusal) = pod.condition("PodScheduled").filter(|condition| condition["status"] == "False") {
        let cause = text(&refusal["message"]);
        return Some(Problem::new("Unschedulable", format!("pod {name} cannot be scheduled: {cause}")));
    }
    let waiting = text(&container["state"]["waiting"]["reason"]);
    if waiting.contains("Image") {
        let image = pod.text("/spec/containers/0/image").unwrap_or_default();
        let message = format!("pod {name} cannot pull the image {image}; check spec.image and spec.imagePullSecrets");
        return Some(Problem::new("ImageUnavailable", message));
    }
    let ends = [&container["state"]["terminated"], &container["lastState"]["terminated"]];
    if let Some(end) = ends.into_iter().find(|end| end.is_object() && end["exitCode"] != 0) {
        let log = text(&end["message"]);
        let cause = log.lines().rfind(|line| !line.starts_with(' ')).map_or_else(|| text(&end["reason"]), Into::into);
        let message = format!("pod {name} exited with code {}: {cause}; see kubectl logs {name}", end["exitCode"]);
        return Some(Problem::new("Crashing", message));
    }
    let cause = text(&container["state"]["waiting"]["message"]);
    waiting.ends_with("Error").then(|| Problem::new("Crashing", format!("pod {name} cannot start: {cause}")))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::platform::Kind;

    fn check(status: Value, reason: &str, words: &str) {
        let body = json!({"spec": {"containers": [{"image": "spider:typo"}]}, "status": status});
        let problem = obstacle(&Child { kind: Kind::Pod, meta: Default::default(), body }).unwrap();
        assert_eq!(problem.reason, reason);
        assert!(problem.message.contains(words), "{}", problem.message);
    }

    #[test]
    fn k4_the_cause_is_named() {
        let unscheduled = json!({"type": "PodScheduled", "status": "False", "message": "4 Insufficient cpu."});
        check(json!({"conditions": [unscheduled]}), "Unschedulable", "Insufficient cpu");
        let waiting = |reason| json!({"waiting": {"reason": reason}});
        check(
            json!({"containerStatuses": [{"state": waiting("ImagePullBackOff")}]}),
            "ImageUnavailable",
            "spider:typo",
        );
        let end = json!({"terminated": {"exitCode": 2, "message": "started\nerror: the disk is full\n"}});
        let crashing = json!({"state": waiting("CrashLoopBackOff"), "lastState": end});
        check(json!({"containerStatuses": [crashing]}), "Crashing", "code 2: error: the disk is full");
    }
}
