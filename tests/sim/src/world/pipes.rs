//! Links of limited bandwidth, each behind the queue that a real link has.

use std::time::Duration;

use prost::Message as _;
use spider_core::link::{BUSY_BYTES, Queue, REPLICA_QUEUE_BYTES, SAMPLE_PERIOD, Wire};

use super::network::Happening;
use super::node::Process;
use super::{Event, NodeId, Packet, World};

/// One direction between two machines.
pub(super) struct Pipe {
    /// `None` once the throttle has ended, while the rest drains.
    pub bytes_per_second: Option<u64>,
    connection: u64,
    queue: Queue,
    wire: Wire,
    /// The message that is being written, and its size.
    writing: Option<(Packet, usize)>,
}

impl Pipe {
    fn new(bytes_per_second: Option<u64>, connection: u64) -> Self {
        let queue = Queue::new(REPLICA_QUEUE_BYTES, Duration::ZERO);
        Self { bytes_per_second, connection, queue, wire: Wire::default(), writing: None }
    }

    pub fn is_busy(&self) -> bool {
        self.writing.is_some()
    }
}

impl World {
    /// Limits each direction of each link between `side` and the other machines, until [`World::reconnect`].
    pub fn throttle(&mut self, side: &[NodeId], bytes_per_second: u64) {
        tracing::info!(side = ?self.names(side), bytes_per_second, "throttle");
        for way in self.ways_across(side) {
            let pipe = self.network.pipes.entry(way).or_insert_with(|| Pipe::new(None, 0));
            pipe.bytes_per_second = Some(bytes_per_second.max(1));
        }
    }

    /// All that has crossed throttled links to this machine.
    pub fn throttled_bytes_to(&self, id: NodeId) -> u64 {
        self.network.pipes.iter().filter(|((_, to), _)| *to == id).map(|(_, pipe)| pipe.wire.written).sum()
    }

    /// Gives the packet back if its link is not throttled.
    pub(super) fn enqueue(&mut self, connection: u64, packet: Packet) -> Option<Packet> {
        let (now, way) = (self.now(), (packet.from, packet.to));
        let pipe = self.network.pipes.get_mut(&way).filter(|pipe| pipe.bytes_per_second.is_some() || pipe.is_busy());
        let Some(pipe) = pipe else { return Some(packet) };
        if pipe.connection != connection {
            *pipe = Pipe { wire: pipe.wire, ..Pipe::new(pipe.bytes_per_second, connection) };
        }
        let bytes = packet.message.encoded_len();
        pipe.queue.push(now, pipe.wire, packet.message, bytes);
        if !pipe.is_busy() {
            self.write_next(way, connection);
        }
        None
    }

    /// Tells the receiver that a large message is on its way, for as long as that is so.
    pub(super) fn sample(&mut self, way @ (from, to): (NodeId, NodeId), written: u64) {
        let pipe = &self.network.pipes[&way];
        let is_noticeable = pipe.bytes_per_second.is_some_and(|rate| rate >= 2 * BUSY_BYTES);
        if !(pipe.is_busy() && pipe.wire.written == written && is_noticeable && self.is_open_between(from, to)) {
            return;
        }
        let (key, now) = (self.key(from), self.nodes[to].clock.read(self.now()));
        match &mut self.nodes[to].process {
            Some(Process::Replica(replica)) => replica.backed_up(now, key),
            Some(Process::Client(client, _)) => client.backed_up(now, key),
            None => {}
        }
        self.agenda.after(SAMPLE_PERIOD, Event::Network(Happening::Sample { way, written }));
    }

    /// Sends off the message that was being written, and starts on the next.
    pub(super) fn write_next(&mut self, way @ (from, to): (NodeId, NodeId), connection: u64) {
        let now = self.now();
        let Some(pipe) = self.network.pipes.get_mut(&way).filter(|pipe| pipe.connection == connection) else { return };
        if self.nodes[from].connections.get(&to) != Some(&connection) {
            return *pipe = Pipe { wire: pipe.wire, ..Pipe::new(pipe.bytes_per_second, 0) };
        }
        let written = pipe.writing.take();
        if let Some((_, bytes)) = written {
            pipe.wire = Wire { written: pipe.wire.written + bytes as u64, backed_up_at: now };
        }
        if let Some((message, bytes)) = pipe.queue.pop(now, pipe.wire) {
            pipe.writing = Some((Packet { from, to, message }, bytes));
            let micros = pipe.bytes_per_second.map_or(0, |rate| bytes as u64 * 1_000_000 / rate);
            self.agenda.after(Duration::from_micros(micros), Event::Network(Happening::Written { way, connection }));
            if Duration::from_micros(micros) > SAMPLE_PERIOD {
                self.agenda.after(SAMPLE_PERIOD, Event::Network(Happening::Sample { way, written: pipe.wire.written }));
            }
        }
        written.into_iter().for_each(|(packet, _)| self.carry(connection, packet, Duration::ZERO));
    }
}
