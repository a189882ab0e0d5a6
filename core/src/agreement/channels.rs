//! The agreement replica's end of each group's request and commit channels.

use std::collections::BTreeMap;
use std::time::Duration;

use spider_proto::{GroupStatus, Member};

use super::history::execute_for;
use super::ledger::Ledger;
use crate::crypto::{PublicKey, Signer};
use crate::irmc::{COMMITS, Layout, Receiver, Sender, Sent};
use crate::outbox::Outbox;
use crate::registry::member_keys;
use crate::storage::{ReadState, Result};
use crate::types::{GroupId, Position, Seq};

/// How long the replicas of a removed group can still ask for the directory, from which they learn to stop serving.
const FAREWELL: Duration = Duration::from_secs(10);
/// Caps the work of one flush for a group that is far behind.
const MAX_FED_AT_ONCE: u64 = 512;

pub struct Pair {
    pub requests: Receiver,
    pub commits: Sender,
    members: Vec<Member>,
    /// The next batch for the commit channel.
    next: Seq,
    /// The window start at which the channel last had no room, so that the history is not read again in vain.
    blocked_at: Option<Position>,
}

#[derive(Default)]
pub struct Channels {
    pairs: BTreeMap<GroupId, Pair>,
    group_of: BTreeMap<PublicKey, GroupId>,
    leaving: Vec<(Member, Duration)>,
}

impl Channels {
    /// Opens and closes channels to match the registry.
    pub fn follow(&mut self, now: Duration, ledger: &Ledger, signer: &Signer) {
        for (_, removed) in self.pairs.extract_if(.., |id, _| ledger.groups.get(*id).is_none()) {
            self.leaving.extend(removed.members.into_iter().map(|member| (member, now + FAREWELL)));
        }
        self.group_of.clear();
        for (group, _) in ledger.groups.iter() {
            self.group_of.extend(member_keys(group).into_iter().map(|key| (key, GroupId(group.id))));
            let pair = self.pairs.entry(GroupId(group.id)).or_insert_with(|| Pair {
                requests: Receiver::new(Layout::requests(&ledger.genesis, group), signer),
                commits: Sender::new(Layout::commits(&ledger.genesis, group), signer),
                members: Vec::new(),
                next: Seq(0),
                blocked_at: None,
            });
            pair.members.clone_from(&group.members);
            pair.commits.move_window(COMMITS, Position(0));
        }
    }

    /// Returns whether any replica's farewell is over.
    pub fn end_farewells(&mut self, now: Duration) -> bool {
        self.leaving.extract_if(.., |(_, until)| *until <= now).count() > 0
    }

    /// The replicas of groups that were just removed.
    pub fn leaving(&self) -> impl Iterator<Item = &Member> {
        self.leaving.iter().map(|(member, _)| member)
    }

    pub fn group_of(&self, key: &PublicKey) -> Option<GroupId> {
        self.group_of.get(key).copied()
    }

    pub fn get_mut(&mut self, group: GroupId) -> Option<&mut Pair> {
        self.pairs.get_mut(&group)
    }

    pub fn of_member(&mut self, key: &PublicKey) -> Option<&mut Pair> {
        self.pairs.get_mut(self.group_of.get(key)?)
    }

    /// Fills each commit window from the history. A slow group blocks nothing: what it has no room for stays on disk.
    /// Returns whether there is more to do at once.
    pub fn feed(&mut self, now: Duration, ledger: &Ledger, state: &dyn ReadState, out: &mut Outbox) -> Result<bool> {
        let mut has_more = false;
        for (group, progress) in ledger.groups.iter() {
            let Some(pair) = self.pairs.get_mut(&GroupId(group.id)) else { continue };
            pair.commits.follow_level(ledger.level());
            pair.commits.move_window(COMMITS, Position(progress.first.max(ledger.head.history_start)));
            // Until the receivers have spoken, the window is at the start of the history, which they may be long past.
            let start = pair.commits.received(COMMITS).and(pair.commits.window_start(COMMITS));
            let Some(start) = start.filter(|start| pair.blocked_at != Some(*start)) else { continue };
            pair.next = pair.next.max(Seq(start.0));
            let stop = pair.next + MAX_FED_AT_ONCE;
            while pair.next <= ledger.seq() && pair.next < stop {
                let execute = execute_for(state, pair.next, GroupId(group.id))?;
                if pair.commits.send(now, COMMITS, Position(pair.next.0), execute, out) == Sent::Blocked {
                    pair.blocked_at = Some(start);
                    break;
                }
                pair.next = pair.next + 1;
            }
            has_more |= pair.next == stop;
        }
        Ok(has_more)
    }

    /// Returns when a payload will be overdue.
    pub fn flush(&mut self, now: Duration, out: &mut Outbox) -> Duration {
        let mut due = Duration::MAX;
        for pair in self.pairs.values_mut() {
            due = due.min(pair.requests.flush(now, out));
            pair.commits.flush(now, out);
        }
        due
    }

    pub fn buffered_bytes(&self) -> usize {
        self.pairs.values().map(|pair| pair.requests.buffered_bytes()).sum()
    }

    pub fn report(&self, ledger: &Ledger) -> Vec<GroupStatus> {
        let status = |(group, progress): (&spider_proto::Group, &spider_proto::GroupProgress)| {
            let commits = &self.pairs.get(&GroupId(group.id))?.commits;
            let next = commits.received(COMMITS).map_or(progress.first.max(progress.proven + 1), |next| next.0);
            let (lag, window_fill) = ((ledger.head.seq + 1).saturating_sub(next), commits.window_fill(COMMITS));
            Some(GroupStatus { group: group.id, name: group.name.clone(), lag, proven: progress.proven, window_fill })
        };
        ledger.groups.iter().filter_map(status).collect()
    }
}
