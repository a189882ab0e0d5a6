//! Connections, and what happens to the messages on them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use spider_core::proto::Message;

use super::pipes::Pipe;
use super::{Event, NodeId, Role, World};
use crate::dice::ms;

/// How badly the network treats each message. Chances are in percent.
#[derive(Clone, Copy, Debug, Default)]
pub struct Weather {
    pub loss: u64,
    pub duplication: u64,
    /// The chance of an extra delay, which lets later messages overtake.
    pub lateness: u64,
    pub longest_delay_ms: u64,
}

/// What a script does with a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Pass,
    Drop,
    /// Keep it for [`World::take_held`].
    Hold,
}

#[derive(Clone, Debug)]
pub struct Packet {
    pub from: NodeId,
    pub to: NodeId,
    pub message: Message,
}

#[allow(clippy::large_enum_variant, reason = "an event is that large anyway")]
pub(super) enum Happening {
    Written {
        way: (NodeId, NodeId),
        connection: u64,
    },
    Sample {
        way: (NodeId, NodeId),
        written: u64,
    },
    Inquire {
        from: NodeId,
        to: NodeId,
    },
    /// With the machine that was dialled.
    Told(NodeId, Packet),
}

type Rule = Box<dyn FnMut(&Packet) -> Fate>;

#[derive(Default)]
pub(super) struct Network {
    pub weather: Weather,
    /// Directions in which everything is lost while the connection stays up.
    muted: BTreeSet<(NodeId, NodeId)>,
    /// Pairs that cannot connect, in both orders.
    severed: BTreeSet<(NodeId, NodeId)>,
    pub pipes: BTreeMap<(NodeId, NodeId), Pipe>,
    /// The diallers that will ask as strangers, and whom they have dialled.
    pub inquiring: BTreeSet<(NodeId, NodeId)>,
    /// By asker and listener, the machine that was dialled.
    pub asked: BTreeMap<(NodeId, NodeId), NodeId>,
    rule: Option<Rule>,
    held: Vec<Packet>,
    connections: u64,
    relink_due: bool,
}

impl World {
    pub fn set_weather(&mut self, weather: Weather) {
        tracing::info!(?weather, "the weather changes");
        self.network.weather = weather;
    }

    /// Lets `rule` decide on every message from now on, in place of any earlier rule.
    pub fn intercept(&mut self, rule: impl FnMut(&Packet) -> Fate + 'static) {
        self.network.rule = Some(Box::new(rule));
    }

    pub fn take_held(&mut self) -> Vec<Packet> {
        std::mem::take(&mut self.network.held)
    }

    /// Hands a message to its receiver at once, past the weather and the rule. The two must be connected.
    pub fn inject(&mut self, packet: Packet) {
        let connection = self.nodes[packet.to].connections.get(&packet.from);
        let connection = *connection.expect("a script injects only on an open connection");
        self.arrive(connection, packet);
    }

    pub fn is_connected(&self, a: NodeId, b: NodeId) -> bool {
        self.nodes[a].connections.get(&b).is_some_and(|id| self.nodes[b].connections.get(&a) == Some(id))
    }

    /// Loses everything that `from` sends to `to`, without either being told.
    pub fn mute(&mut self, from: NodeId, to: NodeId) {
        self.network.muted.insert((from, to));
    }

    /// Breaks every connection between `side` and the rest, and keeps it broken.
    pub fn partition(&mut self, side: &[NodeId]) {
        tracing::info!(side = ?self.names(side), "partition");
        let ways = self.ways_across(side);
        self.network.severed.extend(ways);
        self.relink_soon();
    }

    pub(super) fn ways_across(&self, side: &[NodeId]) -> Vec<(NodeId, NodeId)> {
        let others = (0..self.nodes.len()).filter(|node| !side.contains(node));
        others.flat_map(|outside| side.iter().flat_map(move |&inside| [(inside, outside), (outside, inside)])).collect()
    }

    /// Whether both run, and a question and its answer would get through.
    pub(super) fn is_open_between(&self, a: NodeId, b: NodeId) -> bool {
        let is_open = |way| !self.network.severed.contains(&way) && !self.network.muted.contains(&way);
        self.nodes[a].is_awake() && self.nodes[b].is_awake() && is_open((a, b)) && is_open((b, a))
    }

    pub(super) fn happen(&mut self, happening: Happening) {
        match happening {
            Happening::Written { way, connection } => self.write_next(way, connection),
            Happening::Sample { way, written } => self.sample(way, written),
            Happening::Inquire { from, to } => self.inquire(from, to),
            Happening::Told(dialled, packet) => self.tell(dialled, packet),
        }
    }

    /// Breaks a connection, which is then dialled again.
    pub fn reset_connection(&mut self, a: NodeId, b: NodeId) {
        self.hang_up(a, b);
        self.relink_soon();
    }

    /// Ends every partition, mute, throttle and rule. The weather stays.
    pub fn reconnect(&mut self) {
        tracing::info!("partitions end");
        self.network.muted.clear();
        self.network.severed.clear();
        self.network.pipes.values_mut().for_each(|pipe| pipe.bytes_per_second = None);
        self.network.rule = None;
        self.relink_soon();
    }

    pub(super) fn transmit(&mut self, packet: Packet, delay: Duration) {
        let Some(&connection) = self.nodes[packet.from].connections.get(&packet.to) else { return };
        match self.network.rule.as_mut().map_or(Fate::Pass, |rule| rule(&packet)) {
            Fate::Pass => {}
            Fate::Drop => return,
            Fate::Hold => return self.network.held.push(packet),
        }
        // An adversary's delay is its own, and keeps no link busy.
        let unthrottled = if delay.is_zero() { self.enqueue(connection, packet) } else { Some(packet) };
        unthrottled.into_iter().for_each(|packet| self.carry(connection, packet, delay));
    }

    pub(super) fn carry(&mut self, connection: u64, packet: Packet, delay: Duration) {
        let weather = self.network.weather;
        // The ends learn of a partition only a moment after it has begun.
        let way = (packet.from, packet.to);
        if self.network.muted.contains(&way) || self.network.severed.contains(&way) || self.dice.percent(weather.loss) {
            return;
        }
        let delay = delay + self.latency(packet.from, packet.to);
        if self.dice.percent(weather.duplication) {
            let late = self.dice.millis(0..weather.longest_delay_ms + 1);
            self.agenda.after(delay + late, Event::Arrive(connection, packet.clone()));
        }
        let is_late = self.dice.percent(weather.lateness);
        let late = if is_late { self.dice.millis(0..weather.longest_delay_ms + 1) } else { Duration::ZERO };
        self.agenda.after(delay + late, Event::Arrive(connection, packet));
    }

    pub(super) fn latency(&self, a: NodeId, b: NodeId) -> Duration {
        match self.nodes[a].region.abs_diff(self.nodes[b].region) {
            0 => Duration::from_micros(500),
            distance => ms(10 + 8 * distance as u64),
        }
    }

    /// Closes `node`'s end. The peer learns of it after what is already on its way.
    pub(super) fn hang_up(&mut self, node: NodeId, peer: NodeId) {
        let Some(connection) = self.close(node, peer) else { return };
        let delay = self.latency(node, peer) + self.dice.millis(1..20);
        self.agenda.after(delay, Event::Closed { node: peer, peer: node, connection });
    }

    pub(super) fn relink_soon(&mut self) {
        if !std::mem::replace(&mut self.network.relink_due, true) {
            let delay = self.dice.millis(1..30);
            self.agenda.after(delay, Event::Relink);
        }
    }

    /// Makes the connections follow what the processes ask for.
    pub(super) fn relink(&mut self) {
        self.network.relink_due = false;
        let awake: Vec<NodeId> = (0..self.nodes.len()).filter(|&node| self.nodes[node].is_awake()).collect();
        for (place, &a) in awake.iter().enumerate() {
            self.nodes[a].dials.clone().into_iter().for_each(|b| self.inquire_soon(a, b));
            for &b in &awake[..place] {
                let wanted = (self.dials(a, b) || self.dials(b, a)) && !self.network.severed.contains(&(a, b));
                let open = [(a, b), (b, a)].map(|(node, peer)| self.nodes[node].connections.contains_key(&peer));
                if wanted && open == [false; 2] {
                    self.network.connections += 1;
                    self.open(a, b, self.network.connections);
                    self.open(b, a, self.network.connections);
                } else if !wanted && open == [true; 2] {
                    self.hang_up(a, b);
                }
            }
        }
    }

    pub fn dials(&self, from: NodeId, to: NodeId) -> bool {
        let (dialler, listener) = (&self.nodes[from], &self.nodes[to]);
        match (dialler.role, listener.role) {
            (_, Role::Client) => false,
            // Until a client has a directory, it dials the seeds of its config.
            (Role::Client, _) => {
                dialler.dials.contains(&to) || (dialler.needs_seeds() && listener.region == dialler.region)
            }
            _ => dialler.dials.contains(&to) && listener.accepts.contains(&from),
        }
    }
}
