//! What the operator tells a person: problems, and the conditions that carry them.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};

pub const READY: &str = "Ready";
pub const AVAILABLE: &str = "Available";
pub const WRITABLE: &str = "Writable";
pub const REGISTERED: &str = "Registered";
pub const ZONE_TOLERANT: &str = "ZoneTolerant";
pub const EXPOSED: &str = "Exposed";
pub const STORAGE_SIZED: &str = "StorageSized";
pub const BACKED_UP: &str = "BackedUp";
pub const RESTORED: &str = "Restored";

/// An Event's note may not be longer.
const MAX_MESSAGE_BYTES: usize = 1024;

/// Why something is not as its spec asks. The message names the thing, the cause and the way out.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problem {
    pub reason: &'static str,
    pub message: String,
}

pub type Result<T = (), E = Problem> = std::result::Result<T, E>;

impl Problem {
    pub fn new(reason: &'static str, message: impl Into<String>) -> Self {
        Self { reason, message: message.into() }
    }
}

impl From<kube::Error> for Problem {
    fn from(error: kube::Error) -> Self {
        match error {
            kube::Error::Api(status) => Self::new("KubernetesRefused", status.message),
            other => Self::new("KubernetesUnreachable", other.to_string()),
        }
    }
}

/// Whether a false condition with this reason is part of an ordinary change, and needs nobody's attention.
pub fn is_progress(reason: &str) -> bool {
    ["Starting", "Joining", "Resizing", "Updating", "Restoring", "Growing", "Paused", "Waiting"].contains(&reason)
}

/// The conditions that one pass finds for one resource.
#[derive(Debug, Default)]
pub struct Conditions(Vec<(&'static str, Result<String>)>);

impl Conditions {
    /// `Ok` makes the condition true, with that message.
    pub fn set(&mut self, kind: &'static str, finding: Result<String>) {
        self.0.retain(|(other, _)| *other != kind);
        self.0.push((kind, finding));
    }

    pub fn ready_reason(&self) -> Option<&str> {
        self.0.iter().find(|(kind, _)| *kind == READY)?.1.as_ref().err().map(|problem| problem.reason)
    }

    /// In Kubernetes' form. A condition whose status is unchanged keeps its transition time.
    pub fn render(&self, previous: &[Condition], generation: Option<i64>, now: &Time) -> Vec<Condition> {
        let render = |(kind, finding): &(&str, Result<String>)| {
            let (status, reason, message) = match finding {
                Ok(message) => ("True", *kind, message),
                Err(problem) => ("False", problem.reason, &problem.message),
            };
            let unchanged = previous.iter().find(|old| old.type_ == *kind && old.status == status);
            Condition {
                type_: kind.to_string(),
                status: status.into(),
                reason: reason.into(),
                message: message[..message.floor_char_boundary(MAX_MESSAGE_BYTES)].into(),
                observed_generation: generation,
                last_transition_time: unchanged.map_or(now, |old| &old.last_transition_time).clone(),
            }
        };
        let mut conditions: Vec<_> = self.0.iter().map(render).collect();
        conditions.sort_by_key(|condition| (condition.type_ != READY, condition.type_.clone()));
        conditions
    }
}

#[cfg(test)]
mod tests {
    use k8s_openapi::jiff::Timestamp;

    use super::*;

    #[test]
    fn the_transition_time_moves_only_with_the_status() {
        let at = |second| Time(Timestamp::from_second(second).unwrap());
        let mut conditions = Conditions::default();
        conditions.set(READY, Err(Problem::new("Starting", "one")));
        let first = conditions.render(&[], Some(1), &at(1));
        conditions.set(READY, Err(Problem::new("Joining", "€".repeat(1000))));
        let second = conditions.render(&first, Some(1), &at(2));
        assert_eq!((&second[0].last_transition_time, second[0].message.len()), (&at(1), 1023));
        conditions.set(READY, Ok("serving".into()));
        assert_eq!(conditions.render(&second, Some(1), &at(3))[0].last_transition_time, at(3));
    }
}
