//! Which pod to replace next.

use crate::health::{Replica, Revision, State};

/// A pod that is down already. Replacing it cannot cost the group a member that counts.
pub fn broken<'a, 'b>(replicas: &'a [Replica<'b>], faults: usize) -> Option<&'a Replica<'b>> {
    let all_run = replicas.iter().all(|replica| matches!(replica.state, State::Behind | State::Ready));
    let may_go = |one: &&Replica| match one.revision {
        // One that is merely behind may still vote, so it waits until the new revision has shown that it runs.
        Revision::Outdated => one.state == State::Stopped || all_run,
        // Its data goes with it, so the others must be able to do without.
        Revision::Doomed => replicas.iter().filter(|replica| !replica.is_ready()).count() <= faults,
        Revision::Current | Revision::Unsettled => false,
    };
    let find = |state: State| replicas.iter().filter(|one| one.state == state).find(may_go);
    find(State::Stopped).or_else(|| find(State::Behind))
}

/// A healthy pod, once all are ready. The leader goes last, so that it changes only once.
pub fn healthy<'a, 'b>(replicas: &'a [Replica<'b>], leader: Option<&str>) -> Option<&'a Replica<'b>> {
    let settled = replicas.iter().all(|replica| replica.is_ready() && replica.revision != Revision::Unsettled);
    let outdated = replicas.iter().filter(|replica| settled && replica.revision != Revision::Current);
    outdated.min_by_key(|replica| Some(replica.name.as_str()) == leader)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each replica is a state (Gone, Stopped, Behind, Ready), in lower case if it is outdated. The first one leads.
    /// `w` is stopped, `x` behind and `y` ready, each on a deleted claim.
    fn check(group: &str, expected: Option<usize>) {
        let replica = |(index, letter): (usize, char)| Replica {
            name: index.to_string(),
            pod: None,
            state: match letter.to_ascii_uppercase() {
                'G' => State::Gone,
                'S' | 'W' => State::Stopped,
                'B' | 'X' => State::Behind,
                _ => State::Ready,
            },
            revision: match letter {
                '?' => Revision::Unsettled,
                'w' | 'x' | 'y' => Revision::Doomed,
                'a'..='z' => Revision::Outdated,
                _ => Revision::Current,
            },
        };
        let replicas: Vec<_> = group.chars().enumerate().map(replica).collect();
        let next = broken(&replicas, 1).or_else(|| healthy(&replicas, Some("0")));
        assert_eq!(next.map(|replica| replica.name.parse().unwrap()), expected, "{group}");
    }

    #[test]
    fn k1_one_at_a_time_and_the_leader_last() {
        check("rrrr", Some(1));
        check("rBrr", None);
        check("rRrr", Some(2));
        check("rRRR", Some(0));
        check("RRRR", None);
        check("rr?r", None);
    }

    #[test]
    fn k2_no_healthy_member_stops_while_another_is_down() {
        for group in ["rrGr", "rrgr", "rrSr", "rrBr"] {
            check(group, None);
        }
        check("rrsr", Some(2));
        check("rrbr", Some(2));
    }

    #[test]
    fn k4_a_bad_revision_reaches_one_member_and_a_revert_replaces_it() {
        check("rSrr", None);
        check("bSbb", None);
        check("RsRR", Some(1));
    }

    #[test]
    fn deleted_claims_go_one_at_a_time() {
        check("RyyR", Some(1));
        check("RByR", None);
        check("RBxR", None);
        check("RBwR", None);
        check("RRxR", Some(2));
        check("RRwR", Some(2));
    }

    #[test]
    fn a_group_that_never_formed_takes_a_fix() {
        check("Ssss", Some(1));
        check("Bbbb", Some(1));
    }
}
