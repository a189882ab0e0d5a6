//! The `Writable` condition: the troubles of the whole cluster, which no pod's readiness shows.

use spider_client::Trouble;

use super::Pass;
use super::founding::how_to_start_anew;
use crate::conditions::{Conditions, Problem, Result, WRITABLE};

/// Sets the condition, and gives the cluster's `Ready`. A trouble that only a person can end takes the place of
/// `ready`, which would otherwise be true, or say no more than that a command got no answer.
pub async fn judge(pass: &mut Pass<'_>, conditions: &mut Conditions, ready: Result<String>) -> Result<String> {
    let site = &pass.site;
    let status = if site.started { pass.admin.status().await } else { None };
    let troubles = status.map(|status| status.troubles(&site.genesis));
    let problems: Vec<_> = troubles.iter().flatten().filter_map(|trouble| problem(trouble, &site.name)).collect();
    let finding = match (problems.first(), pass.admin.outage()) {
        (Some((problem, _)), _) | (None, Some(problem)) => Err(problem.clone()),
        (None, None) if troubles.is_none() => Err(Problem::new("Waiting", "no replica has answered")),
        (None, None) => Ok("no group reports anything that stops writes".into()),
    };
    conditions.set(WRITABLE, finding);
    problems.into_iter().find(|(_, needs_person)| *needs_person).map_or(ready, |(problem, _)| Err(problem))
}

/// With whether it lasts until somebody acts. A single group's troubles are in its own conditions.
fn problem(trouble: &Trouble, cluster: &str) -> Option<(Problem, bool)> {
    let (reason, message, needs_person) = match trouble {
        Trouble::VotesLost { replicas } => {
            let lost =
                format!("{} have lost their votes, and too few are left to let them rejoin", replicas.join(", "));
            ("VolumesLost", format!("{lost}; {}", how_to_start_anew(cluster)), true)
        }
        Trouble::Dispute { .. } => ("Disputed", format!("{trouble}; {BY_RESOURCE}"), true),
        Trouble::HistoryFull { lagging, .. } => {
            let names: Vec<_> = lagging.iter().map(|group| group.name.as_str()).collect();
            let message = match &names[..] {
                [] => "the history is full, and no group takes checkpoints; bring one back".into(),
                _ => format!(
                    "the history is full, so writes wait for {}; bring them back, or remove them: {BY_RESOURCE}",
                    names.join(", ")
                ),
            };
            ("HistoryFull", message, true)
        }
        Trouble::QuotaFull => ("QuotaFull", trouble.to_string(), true),
        Trouble::Stalled => {
            ("OrderingStalled", "the agreement group orders nothing; see its pods and their logs".into(), false)
        }
        Trouble::Restoring { .. } => {
            ("Restoring", "a restore has begun and not ended, so clients are refused".into(), false)
        }
        Trouble::NoActiveGroup => ("Waiting", "no execution group is active; create an ExecutionGroup".into(), false),
        _ => return None,
    };
    Some((Problem::new(reason, message), needs_person))
}

/// The operator would add a group again whose resource is still there.
const BY_RESOURCE: &str =
    "delete a group's ExecutionGroup, and use `spider group remove` only if its region is out of reach";
