//! Which pod to replace next.

use crate::health::{Replica, Revision, State};

/// A pod that is down already. Replacing it cannot cost the group a member that counts.
pub fn broken<'a, 'b>(replicas: &'a [Replica<'b>]) -> Option<&'a Replica<'b>> {
    // One that is merely behind may still vote, so it waits until the new revision has shown that it runs. If it would
    // lose its volume, it also waits until the others can do without what it holds.
    let all_run = replicas.iter().all(|replica| matches!(replica.state, State::Behind | State::Ready));
    let others_are_ready = replicas.iter().filter(|replica| !replica.is_ready()).count() == 1;
    let may_go = |one: &&Replica| match one.revision {
        Revision::Outdated => all_run,
        Revision::Doomed => others_are_ready,
        Revision::Current | Revision::Unsettled => false,
    };
    let stopped = replicas.iter().find(|one| one.state == State::Stopped && one.needs_replacing());
    stopped.or_else(|| replicas.iter().filter(|one| one.state == State::Behind).find(may_go))
}

/// A healthy pod, once all are ready. The leader goes last, so that it changes only once.
pub fn healthy<'a, 'b>(replicas: &'a [Replica<'b>], leader: Option<&str>) -> Option<&'a Replica<'b>> {
    let settled = replicas.iter().all(|replica| replica.is_ready() && replica.revision != Revision::Unsettled);
    let outdated = replicas.iter().filter(|replica| settled && replica.needs_replacing());
    outdated.min_by_key(|replica| Some(replica.name.as_str()) == leader)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each replica is a state (Gone, Stopped, Behind, Ready), in lower case if it is outdated. The first one leads.
    /// `x` is behind and `y` is ready, each on a deleted claim.
    fn check(group: &str, expected: Option<usize>) {
        let replica = |(index, letter): (usize, char)| Replica {
            name: index.to_string(),
            pod: None,
            state: match letter.to_ascii_uppercase() {
                'G' => State::Gone,
                'S' => State::Stopped,
                'B' | 'X' => State::Behind,
                _ => State::Ready,
            },
            revision: match letter {
                '?' => Revision::Unsettled,
                'x' | 'y' => Revision::Doomed,
                'a'..='z' => Revision::Outdated,
                _ => Revision::Current,
            },
        };
        let replicas: Vec<_> = group.chars().enumerate().map(replica).collect();
        let next = broken(&replicas).or_else(|| healthy(&replicas, Some("0")));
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
        check("RRxR", Some(2));
    }

    #[test]
    fn a_group_that_never_formed_takes_a_fix() {
        check("Ssss", Some(1));
        check("Bbbb", Some(1));
    }
}
