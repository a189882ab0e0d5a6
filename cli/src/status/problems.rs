//! The problems of a report, each with a command that works in that state.

use spider_client::Trouble;

use super::report::{Group, Health, Replica, Report};
use crate::output::{printable_in_full, shell_word};

impl Report {
    /// Lists the problems: the worst first, and among those the causes before their effects.
    pub fn conclude(&mut self, troubles: &[Trouble], has_directory: bool) {
        let mut found = Vec::new();
        let mut unavailable = |problem: String| found.push((Health::Unavailable, problem));
        let text = |trouble: &Trouble| printable_in_full(&trouble.to_string());
        let (home, votes_are_lost) = (&self.agreement.group, matches!(troubles, [Trouble::VotesLost { .. }, ..]));
        if !home.available && !votes_are_lost {
            unavailable(format!(
                "group agreement has too few working replicas; {}, or if more than {} are lost for good, run \
                 `spider backup rescue.backup`, and restore that into a new cluster",
                bring_back(home),
                home.faults_tolerated
            ));
        }
        // Without a quorum at home time stands still everywhere, and no group can be removed.
        let follows =
            |trouble: &&Trouble| !home.available && matches!(trouble, Trouble::Stalled | Trouble::CutOff { .. });
        troubles.iter().filter(|trouble| !follows(trouble)).map(text).for_each(&mut unavailable);
        if home.available && self.agreement.leader.is_none() {
            unavailable(
                "the agreement group has no leader; writes wait for its view change, so run `spider status` again"
                    .into(),
            );
        }
        if !has_directory {
            unavailable(
                "no replica could show a certified list of the groups; run `spider status --config FILE` with the config \
                 of a region whose replicas run"
                    .into(),
            );
        }
        found.extend(self.groups.iter().filter_map(|group| self.problem_of(group)));
        found.extend(self.suspects.iter().map(|suspect| {
            let is_member = home.replicas.iter().any(|replica| replica.name == suspect.replica);
            let advice = if suspect.proven && is_member && self.level > Some(1) {
                "evict it in a new era with new keys for all, as `spider era --help` shows, or stop it, find the cause, \
                 start it afresh without its data, and then restart its witnesses in turn"
            } else if suspect.proven {
                "stop it, find the cause, start it afresh without its data, and then restart its witnesses in turn"
            } else {
                "check it and its witnesses, and restart them in turn, which clears the accusation"
            };
            (Health::Degraded, format!("{suspect}; {advice}: {}", start(&suspect.replica)))
        }));
        let replicas = || self.all_groups().flat_map(|group| &group.replicas);
        found.extend(replicas().filter_map(|replica| Some((Health::Degraded, replica.fork()?))));
        found.extend(replicas().filter_map(|replica| Some((Health::Degraded, replica.problem()?))));

        found.sort_by_key(|(health, _)| std::cmp::Reverse(*health));
        self.health = found.first().map_or(Health::Healthy, |(health, _)| *health);
        self.healthy = found.is_empty();
        self.problems = found.into_iter().map(|(_, problem)| problem).collect();
    }

    fn problem_of(&self, group: &Group) -> Option<(Health, String)> {
        let (name, is_joining) = (&group.name, group.state == "joining");
        let is_spare = is_joining || self.groups.iter().any(|other| other.state == "active" && other.available);
        let removal = if is_spare && self.agreement.group.available {
            format!(
                ", or give it up with `spider group remove {} --incarnation {}`",
                shell_word(name),
                group.incarnation
            )
        } else {
            String::new()
        };
        if is_joining {
            let problem =
                format!("group {name} is joining, and serves no client until it has the data; wait for it{removal}");
            return Some((Health::Degraded, problem));
        }
        let problem = format!("group {name} has too few working replicas; {}{removal}", bring_back(group));
        (!group.available).then_some((Health::Unavailable, problem))
    }
}

impl Replica {
    fn fork(&self) -> Option<String> {
        Some(format!(
            "{} has seen two ends of era {}, so that era's keys are in wrong hands, and can deceive whoever starts \
             from it; give every client a new config with `spider client add`",
            self.name, self.forked_era?
        ))
    }

    fn problem(&self) -> Option<String> {
        let cause = if self.condition.is_empty() { String::new() } else { format!(": {}", self.condition) };
        let advice = if self.reachable { String::new() } else { format!("; if it is down, run {}", start(&self.name)) };
        (!matches!(self.state(), "ok" | "lying")).then(|| format!("{} is {}{cause}{advice}", self.name, self.state()))
    }
}

fn bring_back(group: &Group) -> String {
    match group.replicas.iter().find(|replica| !replica.reachable) {
        Some(replica) => format!("bring them back, as with {}", start(&replica.name)),
        None => "mend what each reports".into(),
    }
}

/// `init` and `dev` name a replica's folder for it.
fn start(replica: &str) -> String {
    format!("`spider replica --config {}`", shell_word(&format!("{replica}/replica.toml")))
}
