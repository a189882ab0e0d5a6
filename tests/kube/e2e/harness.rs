//! A namespace of one's own, and shell commands in it.

use std::collections::BTreeSet;
use std::fmt::Debug;
use std::process::Command;
use std::sync::{Mutex, RwLock, RwLockReadGuard, RwLockWriteGuard};
use std::thread::{panicking, sleep};
use std::time::{Duration, Instant};

use serde_json::Value;

const DEADLINE: Duration = Duration::from_secs(300);
const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../..");
/// Longer than the operator takes to look again at anything that is not ready.
const SEVERAL_PASSES: Duration = Duration::from_secs(8);

pub struct Cluster {
    name: &'static str,
    users: RwLock<()>,
    installing: Mutex<()>,
}

/// Four zones. A test that uses both clusters takes this one first.
pub static VIRGINIA: Cluster = Cluster { name: "virginia", users: RwLock::new(()), installing: Mutex::new(()) };
/// Three zones, and a cluster domain that is not the default.
pub static TOKYO: Cluster = Cluster { name: "tokyo", users: RwLock::new(()), installing: Mutex::new(()) };

/// It enforces the `restricted` Pod Security level. Dropping it deletes it, and fails if that hangs.
pub struct Namespace {
    pub name: String,
    cluster: &'static Cluster,
    _shared: Option<RwLockReadGuard<'static, ()>>,
    whole: Option<RwLockWriteGuard<'static, ()>>,
}

impl Cluster {
    /// A namespace with an operator of its own, beside those of other tests.
    pub fn share(&'static self, name: &str) -> Namespace {
        let shared = Some(self.users.read().unwrap_or_else(|poisoned| poisoned.into_inner()));
        let namespace = Namespace { name: name.into(), cluster: self, _shared: shared, whole: None }.create();
        {
            let _one_at_a_time = self.installing.lock();
            namespace.sh("kubectl apply --server-side --force-conflicts -f deploy/crds.yaml");
            namespace.sh("kubectl wait --for condition=Established -f deploy/crds.yaml");
        }
        namespace.install_operator(&format!("--set crds.install=false,watchNamespace={name}"));
        namespace
    }

    /// A namespace in a cluster that no other test uses meanwhile, and that has nothing of Spider's.
    pub fn take(&'static self, name: &str) -> Namespace {
        let whole = Some(self.users.write().unwrap_or_else(|poisoned| poisoned.into_inner()));
        let namespace = Namespace { name: name.into(), cluster: self, _shared: None, whole }.create();
        namespace.sh("kubectl delete --ignore-not-found --timeout 5m -f deploy/crds.yaml");
        namespace
    }
}

impl Namespace {
    fn create(self) -> Self {
        self.sh(
            "kubectl create namespace $NS; kubectl label namespace $NS pod-security.kubernetes.io/enforce=restricted",
        );
        self
    }

    /// Runs bash at the top of the repository. Gives its output, or its errors if it fails.
    pub fn try_sh(&self, script: &str) -> Result<String, String> {
        let mut command = Command::new("env");
        if let Ok(tool) = std::env::var("SPIDER_KUBE_CLUSTER") {
            command.args([&tool, "exec", self.cluster.name]);
        }
        let context = if self.cluster.name == TOKYO.name { TOKYO.name } else { "" };
        let kubectl = r#"kubectl() { command kubectl --context "$HELM_KUBECONTEXT" --namespace "$NS" "$@"; }"#;
        command.args(["bash", "-euo", "pipefail", "-c", &format!("{kubectl}\n{script}")]).current_dir(ROOT);
        command.envs([("NS", &*self.name), ("HELM_NAMESPACE", &self.name), ("HELM_KUBECONTEXT", context)]);
        let output = command.output().expect("bash runs");
        let text = |bytes| String::from_utf8_lossy(bytes).trim().to_owned();
        if output.status.success() { Ok(text(&output.stdout)) } else { Err(text(&output.stderr)) }
    }

    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        match self.try_sh(script) {
            Ok(output) => output,
            Err(errors) => panic!("`{script}` failed: {errors}"),
        }
    }

    /// Runs a command until it succeeds.
    #[track_caller]
    pub fn retry(&self, script: &str) {
        until(|| self.try_sh(script).err(), Option::is_none);
    }

    /// Runs a command that must fail with these words.
    #[track_caller]
    pub fn refuses(&self, script: &str, words: &str) {
        let outcome = self.try_sh(script);
        assert!(outcome.as_ref().is_err_and(|errors| errors.contains(words)), "`{script}` gave {outcome:?}");
    }

    /// `cut`, `heal` or `recycle`, of `tests/kube/cluster`.
    #[track_caller]
    pub fn hardware(&self, action: &str, zone: &str) {
        self.sh(&format!("$SPIDER_KUBE_CLUSTER {action} {} {zone}", self.cluster.name));
    }

    pub fn install_operator(&self, options: &str) {
        self.sh(&format!("helm install spider-operator charts/spider-operator --set image.tag=test {options}"));
    }

    /// Installs the release `demo`, and waits until it serves.
    #[track_caller]
    pub fn install_region(&self, options: &str) -> String {
        self.sh(&format!("helm install demo charts/spider-region --wait --timeout 5m --set region=virginia {options}"))
    }

    /// Starts the example's pod `app`, as a client of `demo`.
    #[track_caller]
    pub fn start_app(&self) {
        self.sh(
            "kubectl apply -f deploy/examples/client.yaml; kubectl wait --for condition=Ready pod/app --timeout 5m",
        );
    }

    /// A region that holds one key, which [`Self::assert_greeting`] reads.
    #[track_caller]
    pub fn install_with_greeting(&self, options: &str) -> String {
        let notes = self.install_region(options);
        self.start_app();
        self.sh("kubectl exec app -- spider put --timeout 60s greeting hello");
        notes
    }

    #[track_caller]
    pub fn assert_greeting(&self) {
        assert_eq!(self.sh("kubectl exec app -- spider get --timeout 60s greeting"), "hello");
    }

    #[track_caller]
    pub fn apply(&self, kind: &str, name: &str, spec: &str) {
        self.sh(&applying(kind, name, spec));
    }

    #[track_caller]
    pub fn patch(&self, resource: &str, spec: &str) {
        self.sh(&format!("kubectl patch {resource} --type merge -p 'spec: {spec}'"));
    }

    #[track_caller]
    pub fn get(&self, what: &str) -> Value {
        serde_json::from_str(&self.sh(&format!("kubectl get {what} -o json"))).expect("kubectl prints JSON")
    }

    #[track_caller]
    pub fn list(&self, what: &str) -> Vec<Value> {
        self.get(what)["items"].as_array().expect("a list").clone()
    }

    /// One field of each object, by its JSON pointer.
    #[track_caller]
    pub fn each(&self, what: &str, pointer: &str) -> BTreeSet<String> {
        self.list(what).iter().filter_map(|object| Some(object.pointer(pointer)?.as_str()?.into())).collect()
    }

    #[track_caller]
    pub fn uids(&self, what: &str) -> BTreeSet<String> {
        self.each(what, "/metadata/uid")
    }

    /// The condition, if it describes the current spec.
    pub fn condition(&self, resource: &str, kind: &str) -> Value {
        let object = self.get(resource);
        let mut conditions = object["status"]["conditions"].as_array().into_iter().flatten();
        let is_current = |condition: &&Value| condition["observedGeneration"] == object["metadata"]["generation"];
        conditions.find(|condition| condition["type"] == kind).filter(is_current).cloned().unwrap_or_default()
    }

    /// Waits for a condition to have this reason, and gives its message. A true one has its type as its reason.
    #[track_caller]
    pub fn wait_for(&self, resource: &str, kind: &str, reason: &str) -> String {
        let condition = until(|| self.condition(resource, kind), |condition| condition["reason"] == reason);
        condition["message"].as_str().unwrap_or_default().into()
    }

    #[track_caller]
    pub fn wait_ready(&self, resource: &str) {
        self.wait_for(resource, "Ready", "Ready");
    }

    #[track_caller]
    pub fn wait_gone(&self, what: &str) {
        until(|| self.sh(&format!("kubectl get {what} --ignore-not-found -o name")), String::is_empty);
    }

    /// `name/incarnation/size` of each group in the registry.
    pub fn registry(&self) -> Vec<String> {
        let groups = self.get("spc/demo")["status"]["groups"].as_array().cloned().unwrap_or_default();
        let describe = |group: &Value| format!("{}/{}/{}", group["name"], group["incarnation"], group["replicas"]);
        groups.iter().map(|group| describe(group).replace('"', "")).collect()
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        if panicking() {
            let story = "kubectl get spider,pods,pvc -o wide; kubectl get events --sort-by .lastTimestamp | tail -n 30
                kubectl logs --prefix --tail 25 --max-log-requests 50 -l app.kubernetes.io/name";
            println!("{}", self.try_sh(&format!("set +e; exec 2>&1; {story}; true")).unwrap_or_default());
        }
        if self.whole.is_some() {
            for zone in ["", "a", "b", "c", "d"] {
                let _ = self.try_sh(&format!("$SPIDER_KUBE_CLUSTER heal {} {zone}", self.cluster.name));
            }
        }
        let deleted = self.try_sh("kubectl delete namespace $NS --ignore-not-found --timeout 3m");
        if deleted.is_err() {
            // So that one failure does not become the next test's too.
            let _ = self.try_sh(
                "kubectl get spider -o name | while read -r one; do
                kubectl patch $one --type merge -p 'metadata: {finalizers: null}'; done",
            );
        }
        if self.whole.is_some() {
            let _ = self.try_sh(
                "kubectl delete namespace spider-system --ignore-not-found
                kubectl delete clusterroles,clusterrolebindings -l app.kubernetes.io/name=spider-operator",
            );
        }
        let _ = self.try_sh(&format!("$SPIDER_KUBE_CLUSTER recycle {}", self.cluster.name));
        assert!(panicking() || deleted.is_ok(), "the namespace was not deleted: {deleted:?}");
    }
}

pub fn applying(kind: &str, name: &str, spec: &str) -> String {
    let head = format!("apiVersion: spider-bft.dev/v1alpha1\nkind: {kind}\nmetadata: {{name: '{name}'}}");
    format!("kubectl apply -f - <<'END'\n{head}\nspec: {spec}\nEND")
}

/// Selects a group's objects of one kind.
pub fn of_group(kind: &str, group: &str) -> String {
    format!("{kind} -l spider-bft.dev/group={group}")
}

pub fn is_ready(pod: &Value) -> bool {
    let mut conditions = pod["status"]["conditions"].as_array().into_iter().flatten();
    let ready = conditions.any(|condition| condition["type"] == "Ready" && condition["status"] == "True");
    ready && pod["metadata"]["deletionTimestamp"].is_null()
}

/// Looks until it sees what is wanted, and gives that.
#[track_caller]
pub fn until<T: Debug>(mut look: impl FnMut() -> T, wanted: impl Fn(&T) -> bool) -> T {
    let started = Instant::now();
    loop {
        let seen = look();
        if wanted(&seen) {
            return seen;
        }
        assert!(started.elapsed() < DEADLINE, "gave up waiting; last saw {seen:?}");
        sleep(Duration::from_millis(700));
    }
}

/// Checks that something does not happen, for which there is no condition to wait on.
#[track_caller]
pub fn stays<T: Debug + PartialEq>(expected: &T, mut look: impl FnMut() -> T) {
    let started = Instant::now();
    while started.elapsed() < SEVERAL_PASSES {
        assert_eq!(&look(), expected);
        sleep(Duration::from_secs(1));
    }
}
