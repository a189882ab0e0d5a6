//! Drives the processes, as the real replica's and client's drivers do.

use std::collections::BTreeMap;
use std::time::Duration;

use spider_core::client::{self, CallError, Client};
use spider_core::level::Level;
use spider_core::node::{Envelope, Peer, TICK};
use spider_core::proto::Member;
use spider_core::storage::StorageError;

use super::node::{Input, Process};
use super::{Event, NodeId, Observation, Packet, Role, World};
use crate::adversaries::{Adversary, Context};
use crate::checkers::violation;
use crate::trace;

/// What the sockets of a frozen process hold. The rest is lost.
const FROZEN_BACKLOG: usize = 256;
const MAX_SPINS: u32 = 1000;

impl World {
    /// It grows whenever a process ends.
    pub fn stops(&self) -> u64 {
        self.nodes.iter().map(|node| node.life).sum()
    }

    /// Starts the process, unless it runs already.
    pub fn start(&mut self, id: NodeId) {
        let (time, nonce) = (self.now(), self.dice.any());
        let node = &mut self.nodes[id];
        if node.process.is_some() || node.is_scrapped {
            return;
        }
        let _span = trace::on(&node.name);
        tracing::info!("starts");
        node.life += 1;
        node.clock.zero = time;
        let (now, signer) = (node.clock.read(time), node.signer.clone());
        let genesis = node.configured.clone().unwrap_or_else(|| self.genesis.clone());
        node.process = Some(if node.role == Role::Client {
            let region = format!("region-{}", node.region);
            let setup = client::Setup { genesis, signer, region, instance: nonce };
            Process::Client(Box::new(Client::new(setup, now)), BTreeMap::new())
        } else {
            match node.volume.open((&genesis, signer, node.role), &node.probe, node.first_start, nonce, now) {
                Ok(replica) => Process::Replica(replica),
                Err(error) => return self.fail(id, &error),
            }
        });
        node.first_start = false;
        self.flush_soon(id);
    }

    /// Ends the process. Its disk keeps whatever was written, synced or not.
    pub fn kill(&mut self, id: NodeId) {
        self.review(id);
        let node = &mut self.nodes[id];
        node.life += 1;
        (node.frozen, node.flush_at, node.links_version, node.fuse) = (None, None, None, None);
        node.has_resigned = false;
        node.dials.clear();
        if let Some(process) = node.process.take() {
            tracing::info!(node = node.name, "stops");
            let open =
                if let Process::Client(_, tickets) = &process { tickets.values().copied().collect() } else { vec![] };
            let held = -allocation_counter::measure(|| drop(process)).bytes_current;
            if node.adversary.is_none() {
                self.checkers.memory.held(&node.name, held.max(0) as usize);
            }
            open.into_iter().for_each(|call| self.finish_call(call, Err(CallError::OutcomeUnknown("the client died"))));
        }
        for peer in self.nodes[id].connections.keys().copied().collect::<Vec<_>>() {
            self.hang_up(id, peer);
        }
    }

    pub(super) fn fail(&mut self, id: NodeId, error: &StorageError) {
        tracing::info!(%error, "storage error");
        match error {
            StorageError::Io(_) if self.nodes[id].volume.is_failing() => self.kill(id),
            StorageError::Damaged(_) if self.nodes[id].volume.may_be_damaged() => self.meet_damage(id, error),
            _ if !self.is_correct(id) => self.wipe(id),
            _ => violation!(Durability, "{} has a sound disk and reports: {error}", self.name(id)),
        }
        self.checkers.tally.add("storage errors", 1);
        let delay = self.dice.millis(50..500);
        self.agenda.after(delay, Event::Reopen { node: id, life: self.nodes[id].life });
    }

    pub(super) fn open(&mut self, id: NodeId, peer: NodeId, connection: u64) {
        let (peer_as_seen, now) = (self.nodes[peer].as_peer(connection), self.nodes[id].clock.read(self.now()));
        let node = &mut self.nodes[id];
        node.connections.insert(peer, connection);
        match (&mut node.process, peer_as_seen) {
            (Some(Process::Replica(replica)), peer) => replica.connected(now, peer),
            (Some(Process::Client(client, _)), Peer::Replica(key)) => client.connected(now, key),
            _ => {}
        }
        self.flush_soon(id);
    }

    pub(super) fn close(&mut self, id: NodeId, peer: NodeId) -> Option<u64> {
        let connection = self.nodes[id].connections.remove(&peer)?;
        self.tell_disconnected(id, self.nodes[peer].as_peer(connection));
        Some(connection)
    }

    pub(super) fn tell_disconnected(&mut self, id: NodeId, peer: Peer) {
        let now = self.nodes[id].clock.read(self.now());
        let node = &mut self.nodes[id];
        match (&mut node.frozen, &mut node.process, peer) {
            (Some(backlog), ..) => backlog.push(Input::Disconnected(peer)),
            (_, Some(Process::Replica(replica)), _) => replica.disconnected(now, peer),
            (_, Some(Process::Client(client, _)), Peer::Replica(key)) => client.disconnected(now, key),
            _ => {}
        }
        self.flush_soon(id);
    }

    pub(super) fn arrive(&mut self, connection: u64, packet: Packet) {
        let node = &mut self.nodes[packet.to];
        match &mut node.frozen {
            _ if node.connections.get(&packet.from) != Some(&connection) => {}
            Some(backlog) if backlog.len() < FROZEN_BACKLOG => backlog.push(Input::Message(connection, packet)),
            Some(_) => {}
            None => self.handle(connection, packet),
        }
    }

    pub(super) fn handle(&mut self, connection: u64, Packet { from, to, message }: Packet) {
        let span = trace::on(self.name(to));
        if span.is_some() {
            tracing::trace!("from {}: {}", self.name(from), trace::describe(&message));
        }
        let (peer, now) = (self.nodes[from].as_peer(connection), self.nodes[to].clock.read(self.now()));
        self.flush_soon(to);
        if self.misbehave(to, |adversary, cx| adversary.admit(cx, peer, &message)) == Some(false) {
            return;
        }
        match (&mut self.nodes[to].process, peer) {
            (Some(Process::Replica(replica)), _) => {
                if let Err(error) = replica.handle(now, peer, message) {
                    self.fail(to, &error);
                }
            }
            (Some(Process::Client(client, _)), Peer::Replica(key)) => {
                let message = if to == self.admin { self.mailbox.sort(from, message) } else { Some(message) };
                message.into_iter().for_each(|message| client.handle(now, key, message));
            }
            _ => {}
        }
    }

    /// Inputs that come close together share a flush, and a crash can fall between an input and its flush.
    pub(super) fn flush_soon(&mut self, id: NodeId) {
        const LONGEST: Duration = Duration::from_millis(1);
        if self.nodes[id].is_awake() && self.nodes[id].flush_at.is_none_or(|at| at > self.now() + LONGEST) {
            let delay = self.dice.millis(0..1);
            self.flush_after(id, delay);
        }
    }

    fn flush_after(&mut self, id: NodeId, delay: Duration) {
        let (at, node) = (self.now() + delay, &mut self.nodes[id]);
        node.flush_at = Some(at);
        // Most flushes come before the last one's timer, so one that is still set serves in place of a new one.
        if node.alarms.last().is_none_or(|next| at < *next) {
            node.alarms.push(at);
            self.agenda.after(delay, Event::Flush(id));
        }
    }

    pub(super) fn flush(&mut self, id: NodeId) {
        let time = self.now();
        let node = &mut self.nodes[id];
        node.alarms.pop();
        match node.flush_at.take() {
            Some(at) if at > time => return self.flush_after(id, at - time),
            Some(_) if node.is_awake() => {}
            _ => return,
        }
        let _span = trace::on(&node.name);
        let now = node.clock.read(time);
        let (envelopes, wake_at) = match node.process.as_mut().expect("it is awake") {
            Process::Replica(replica) => match replica.flush(now) {
                Ok(_) if replica.is_finished() => {
                    self.checkers.tally.add("stores mended", 1);
                    self.kill(id);
                    return self.start(id);
                }
                Ok(_) if replica.is_retired() && node.adversary.is_none() => return self.retire(id),
                Ok(envelopes) => (envelopes, replica.wake_at()),
                Err(error) => return self.fail(id, &error),
            },
            Process::Client(client, tickets) => {
                let output = client.flush(now);
                let wake_at = client.wake_at();
                let finished: Vec<_> =
                    output.finished.into_iter().map(|(of, end)| (tickets.remove(&of), end)).collect();
                for (call, end) in finished {
                    self.finish_call(call.expect("a ticket finishes once"), end);
                }
                let envelope = |(key, message)| Envelope { to: Peer::Replica(key), message };
                (output.messages.into_iter().map(envelope).collect(), wake_at)
            }
        };
        self.observe(id);
        self.wake(id, wake_at);
        self.follow_links(id);
        if self.is_correct(id) {
            for envelope in envelopes {
                self.send(id, envelope, Duration::ZERO);
            }
        } else {
            self.misbehave(id, |adversary, cx| {
                envelopes.into_iter().for_each(|Envelope { to, message }| adversary.relay(cx, to, message));
                adversary.tick(cx);
            });
        }
    }

    pub(super) fn observe(&mut self, id: NodeId) {
        let node = &mut self.nodes[id];
        for observation in node.probe.take().into_iter().filter(|_| node.adversary.is_none()) {
            if let Observation::Saved(checkpoint) = &observation {
                node.saved.push(checkpoint.digest);
                node.ever_saved.insert(checkpoint.seq.0);
            }
            self.checkers.observed(id, &node.name, node.role, observation);
        }
    }

    fn wake(&mut self, id: NodeId, wake_at: Duration) {
        let time = self.now();
        let node = &mut self.nodes[id];
        let now = node.clock.read(time).monotonic;
        let is_late = node.role != Role::Client && wake_at > now + TICK;
        node.spins = if wake_at <= now { node.spins + 1 } else { 0 };
        if node.adversary.is_none() && (is_late || node.spins > MAX_SPINS) {
            violation!(Bounds, "{} asks at {now:?} to be woken at {wake_at:?}, {} times", node.name, node.spins);
        }
        let delay = node.clock.when(wake_at.min(now + 100 * TICK)).saturating_sub(time);
        self.flush_after(id, delay.max(Duration::from_micros(100)));
    }

    fn follow_links(&mut self, id: NodeId) {
        let node = &mut self.nodes[id];
        let (version, required) = match &node.process {
            Some(Process::Replica(replica)) => (replica.links().version, replica.required_level()),
            Some(Process::Client(client, _)) => (client.links().0, Level::FIRST),
            None => return,
        };
        if node.links_version.replace((version, required)) == Some((version, required)) {
            return;
        }
        if node.adversary.is_none() {
            self.checkers.levels.reached(&node.name, required);
        }
        self.follow_chain(id);
        self.resolve_links(id);
        // The real driver reports every open link again, since what came over it so far may have been ignored.
        for (peer, connection) in self.nodes[id].connections.clone() {
            if self.nodes[id].accepts.contains(&peer) {
                self.open(id, peer, connection);
            }
        }
    }

    /// Finds the machines that the process can dial, and those that it accepts.
    pub(super) fn resolve_links(&mut self, id: NodeId) {
        let (dial, known, required): (&[Member], &[Member], _) = match &self.nodes[id].process {
            Some(Process::Replica(replica)) => {
                (&replica.links().dial, &replica.links().known, replica.required_level())
            }
            Some(Process::Client(client, _)) => (client.links().1, &[], Level::FIRST),
            None => return,
        };
        let for_mail = self.mailbox.members.iter().filter(|_| id == self.admin);
        let is_recent = |peer: &NodeId| self.release(*peer) >= required;
        let dials =
            dial.iter().chain(for_mail).filter_map(|member| self.machine_at(member)).filter(is_recent).collect();
        let accepts = known.iter().filter_map(|member| self.machine_of(member)).filter(is_recent).collect();
        (self.nodes[id].dials, self.nodes[id].accepts) = (dials, accepts);
        self.relink_soon();
    }

    pub(super) fn send(&mut self, id: NodeId, Envelope { to, message }: Envelope, delay: Duration) {
        if self.nodes[id].process.is_none() {
            return;
        }
        if self.is_correct(id) {
            let node = &self.nodes[id];
            self.checkers.sent(id, &node.name, node.role, &message);
        }
        let (Peer::Replica(key) | Peer::Client { key, .. }) = to;
        let Some(receiver) = self.find(&key) else { return };
        let connection = self.nodes[id].connections.get(&receiver);
        if connection.is_none_or(|&connection| self.nodes[receiver].as_peer(connection) != to) {
            return self.answer_stranger(id, (receiver, to), message);
        }
        self.transmit(Packet { from: id, to: receiver, message }, delay);
        match &mut self.nodes[id].fuse {
            Some(0 | 1) => self.cut_power(id),
            Some(left) => *left -= 1,
            None => {}
        }
    }

    /// Lets the node's adversary act, if it has one, and sends what that wants sent.
    fn misbehave<T>(&mut self, id: NodeId, act: impl FnOnce(&mut dyn Adversary, &mut Context<'_>) -> T) -> Option<T> {
        let mut adversary = self.nodes[id].adversary.take()?;
        let node = &self.nodes[id];
        let peers: Vec<_> = node.connections.iter().map(|(&peer, &id)| self.nodes[peer].as_peer(id)).collect();
        let genesis = node.chain().unwrap_or(&self.genesis);
        let seat = genesis.index_of(&node.signer.public_key());
        let mut cx = Context {
            now: node.clock.read(self.agenda.now()),
            true_time: self.agenda.now(),
            dice: &mut self.dice,
            genesis,
            signer: &node.signer.in_era(genesis.era()),
            role: seat.map_or(node.role, Role::Agreement),
            peers: &peers,
            accomplices: &self.faulty_keys,
            passed: Vec::new(),
            lies: Vec::new(),
            tally: &mut self.checkers.tally,
            attacks: 0,
        };
        let result = act(adversary.as_mut(), &mut cx);
        let Context { passed, lies, attacks, .. } = cx;
        self.nodes[id].adversary = Some(adversary);
        self.nodes[id].attacks += attacks;
        for (delay, envelope) in lies.into_iter().chain(passed.into_iter().map(|envelope| (Duration::ZERO, envelope))) {
            self.send(id, envelope, delay);
        }
        Some(result)
    }
}
