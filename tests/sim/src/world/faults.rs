//! What can happen to a machine.

use spider_core::level::{Level, Rule};
use spider_core::proto::ReplicaStatus;
use spider_core::storage::StorageError;

use super::node::{Input, Process};
use super::volume::{DiskFault, Volume};
use super::{Clock, NodeId, Role, World};
use crate::adversaries::Adversary;
use crate::dice::{ms, secs};

impl World {
    /// Ends the process, and loses or tears whatever its disk had not synced.
    pub fn cut_power(&mut self, id: NodeId) {
        self.kill(id);
        self.nodes[id].volume.cut_power();
    }

    /// Cuts the power once the process has sent this many more messages, be it in the middle of a broadcast.
    pub fn cut_power_after(&mut self, id: NodeId, messages: u64) {
        self.nodes[id].fuse = Some(messages);
    }

    pub fn restart(&mut self, id: NodeId) {
        self.cut_power(id);
        self.start(id);
    }

    /// Ends the process, and gives the machine an empty disk.
    pub fn wipe(&mut self, id: NodeId) {
        self.kill(id);
        self.checkers.votes.lost_log(id);
        let node = &mut self.nodes[id];
        tracing::info!(node = node.name, "loses its volume");
        // The damage to an index goes with its disk.
        (node.volume, node.probe) = (Volume::new(&mut self.dice), Default::default());
        node.saved.clear();
        (node.first_start, node.rebuilding) = (false, Some(node.checkpoint_seq));
    }

    /// Ends the process, and flips a bit of its synced data.
    pub fn rot(&mut self, id: NodeId) {
        self.kill(id);
        tracing::info!(node = self.name(id), "a bit flips");
        let node = &mut self.nodes[id];
        node.volume.rot();
        // A mender that is due for other damage may find this too.
        node.rebuilding = Some(node.checkpoint_seq);
    }

    /// Ends the process. A mender runs next.
    pub(super) fn meet_damage(&mut self, id: NodeId, error: &StorageError) {
        self.kill(id);
        let node = &mut self.nodes[id];
        if node.volume.is_rotten() {
            node.rebuilding = Some(node.checkpoint_seq);
        }
        node.volume.mend_next(error.clone());
    }

    pub fn break_disk(&mut self, id: NodeId, fault: DiskFault) {
        tracing::info!(node = self.name(id), ?fault, "the disk fails");
        self.nodes[id].volume.fail(fault);
    }

    pub fn disk_bytes(&self, id: NodeId) -> usize {
        self.nodes[id].volume.bytes()
    }

    pub fn mend_disk(&mut self, id: NodeId) {
        self.nodes[id].volume.mend();
    }

    /// Makes the replica's next write come out differently from its peers', as a bug or bad memory would.
    pub fn diverge(&mut self, id: NodeId) {
        tracing::info!(node = self.name(id), "its state diverges");
        self.checkers.agreement.excuse_digests(id);
        self.checkers.offences.excuse(&self.nodes[id].name);
        self.nodes[id].probe.diverge();
    }

    /// As SIGSTOP does.
    pub fn freeze(&mut self, id: NodeId) {
        if self.nodes[id].is_awake() {
            tracing::info!(node = self.name(id), "freezes");
            self.nodes[id].frozen = Some(Vec::new());
        }
    }

    pub fn thaw(&mut self, id: NodeId) {
        let Some(backlog) = self.nodes[id].frozen.take() else { return };
        tracing::info!(node = self.name(id), "thaws");
        for input in backlog {
            match input {
                Input::Message(connection, packet) => self.handle(connection, packet),
                Input::Disconnected(peer) => self.tell_disconnected(id, peer),
            }
        }
        self.flush_soon(id);
        self.relink_soon();
    }

    /// As SIGTERM does, but for the end of the process.
    pub fn resign(&mut self, id: NodeId) {
        let now = self.nodes[id].clock.read(self.now());
        let node = &mut self.nodes[id];
        if let (Some(Process::Replica(replica)), None) = (&mut node.process, &node.frozen) {
            tracing::info!(node = node.name, "resigns");
            replica.resign(now);
            node.has_resigned = true;
            self.flush_soon(id);
        }
    }

    /// As SIGTERM does: the process ends once it has resigned, or after a second.
    pub fn stop(&mut self, id: NodeId) {
        self.resign(id);
        // A driver asks only after a flush.
        self.run_for(ms(2));
        self.try_until(secs(1), |world| match &world.nodes[id].process {
            Some(Process::Replica(replica)) => replica.has_resigned(),
            _ => true,
        });
        self.kill(id);
    }

    /// The rate may only be changed while the process is down.
    pub fn clock(&mut self, id: NodeId) -> &mut Clock {
        &mut self.nodes[id].clock
    }

    /// From now on the node is faulty, and no checker listens to it.
    pub fn corrupt(&mut self, id: NodeId, adversary: Box<dyn Adversary>) {
        self.observe(id);
        self.faulty_keys.push(self.key(id));
        self.checkers.offences.excuse(&self.nodes[id].name);
        self.nodes[id].adversary = Some(adversary);
    }

    pub fn is_correct(&self, id: NodeId) -> bool {
        self.nodes[id].adversary.is_none()
    }

    /// How many messages its adversary has changed, invented or withheld.
    pub fn attacks(&self, id: NodeId) -> u64 {
        self.nodes[id].attacks
    }

    /// Whether the replica counts among its group's f faults. Being down or cut off for a while does not.
    pub fn counts_as_fault(&mut self, id: NodeId) -> bool {
        let (status, has_moved) = (self.status(id), self.has_moved(id));
        let node = &mut self.nodes[id];
        let is_agreement = matches!(node.role, Role::Agreement(_));
        // An execution replica may have signed a proof, so it is whole only once it has that checkpoint again.
        let is_whole = |before: u64, now: &ReplicaStatus| now.serving && (is_agreement || now.checkpoint_seq >= before);
        node.rebuilding.take_if(|before| status.is_some_and(|status| is_whole(*before, &status)));
        let is_out_of_reach =
            (is_agreement && has_moved) || (node.release < Level::NEWEST && self.checkers.levels.may_rise);
        is_out_of_reach
            || (is_agreement && node.is_scrapped)
            || self.checkers.agreement.has_diverged(id)
            || node.adversary.is_some()
            || node.rebuilding.is_some()
            || node.volume.is_rotten()
    }

    /// Whether its group stays within its f faults if this replica becomes one.
    pub fn may_fail(&mut self, victim: NodeId) -> bool {
        let is_agreement = matches!(self.role(victim), Role::Agreement(_));
        let groups = if is_agreement { self.eras_of(victim) } else { vec![self.group_of(victim)] };
        groups.into_iter().all(|(group, faults)| {
            group.into_iter().filter(|&id| id != victim && self.counts_as_fault(id)).count() < faults
        })
    }

    /// Ends every fault but the adversaries, and wrong wall clocks where those must not matter.
    pub fn heal(&mut self) {
        self.reconnect();
        self.set_weather(Default::default());
        for id in 0..self.nodes.len() {
            let bound = self.era.parameters().clock_bound_ms as i64 / 4;
            let node = &mut self.nodes[id];
            node.fuse = None;
            if !self.level.has(Rule::Stamps) {
                node.clock.offset_ms = node.clock.offset_ms.clamp(-bound, bound);
            }
            self.mend_disk(id);
            self.thaw(id);
            // It would never lead again, and its driver would have ended it by now.
            if self.nodes[id].has_resigned {
                self.kill(id);
            }
            if !self.is_retired(id) {
                self.start(id);
            }
        }
    }
}
