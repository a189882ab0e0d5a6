//! Steps that wait for their own end, for scenarios and for the close of every run.

use prost::Message;
use spider_core::client::CallError;
use spider_core::proto::{Empty, RefusalCode, Registry, command};

use crate::checkers::violation;
use crate::config::{Config, GroupShape};
use crate::dice::{Dice, ms};
use crate::operation::{Answer, CallId, Key, Operation};
use crate::run::Summary;
use crate::workload::{self, REGISTERS};
use crate::world::{NodeId, PATIENCE, World};

impl World {
    /// A running deployment whose groups are all active.
    pub fn deploy(seed: u64, config: Config) -> Self {
        let mut world = Self::found(config, Dice::new(seed));
        world.add_groups();
        world
    }

    /// Adds the config's groups, and waits until they are active.
    pub fn add_groups(&mut self) {
        for (region, shape) in self.config.groups.clone().into_iter().enumerate() {
            self.add_group(region, shape);
        }
        if self.config.z.is_some() {
            self.command(workload::set_z(self.config.z));
        }
        self.until_active();
    }

    /// Starts and registers a group, which is then joining.
    pub fn add_group(&mut self, region: usize, shape: GroupShape) -> usize {
        let group = self.provide_group(region, shape);
        self.members(group).into_iter().for_each(|id| self.start(id));
        self.command(workload::add_group(self, group));
        group
    }

    pub fn remove_group(&mut self, group: usize) {
        self.command(workload::remove_group(self, group));
        self.groups[group].retired = true;
    }

    /// Starts and registers a client that may write every key.
    pub fn add_client(&mut self, region: usize) -> NodeId {
        let client = self.provide_client(region);
        self.command(workload::put_client(self, client, ""));
        client
    }

    pub fn wait(&mut self, call: CallId) -> Result<Answer, CallError> {
        let what = format!("the end of {call:?}, {}", crate::trace::clipped(&self.record(call).operation));
        self.until(&what, |world| world.outcome(call).is_some());
        self.outcome(call).expect("it has ended").clone()
    }

    /// Makes one call, which must not time out.
    pub fn attempt(&mut self, client: NodeId, operation: Operation) -> Result<Answer, CallError> {
        let call = self.call(client, operation, 2 * PATIENCE);
        self.wait(call)
    }

    /// Makes the call until it is answered. Only a lost session, or a registry that is still on its way to the client's
    /// group, may get in the way.
    pub fn insist(&mut self, client: NodeId, operation: Operation) -> (CallId, Answer) {
        let deadline = self.now() + PATIENCE;
        loop {
            let call = self.call(client, operation.clone(), 2 * PATIENCE);
            match self.wait(call) {
                Ok(answer) => return (call, answer),
                Err(CallError::OutcomeUnknown(_)) if self.now() < deadline => {}
                Err(CallError::Refused(refusal))
                    if refusal.code() == RefusalCode::UnknownClient && self.now() < deadline => {}
                Err(error) => {
                    violation!(Progress, "{operation:?} of {} fails: {error}\n{}", self.name(client), self.report())
                }
            }
            self.run_for(ms(100));
        }
    }

    /// Writes register 0, and returns the value.
    pub fn put(&mut self, client: NodeId) -> CallId {
        self.insist(client, Operation::Put(Key::Register(0))).0
    }

    /// Reads register 0 strongly.
    pub fn get(&mut self, client: NodeId) -> Option<CallId> {
        match self.insist(client, Operation::Get(Key::Register(0))).1 {
            Answer::Value(value) => value,
            other => violation!(Reads, "a read is answered with {other:?}"),
        }
    }

    pub fn command(&mut self, command: command::Kind) -> Answer {
        self.insist(self.admin, Operation::Command(command)).1
    }

    pub fn registry(&mut self) -> Registry {
        let Answer::Command(bytes) = self.command(command::Kind::Describe(Empty {})) else { unreachable!() };
        Registry::decode(bytes).expect("`Describe` is answered with a registry")
    }

    pub fn until_active(&mut self) {
        let deadline = self.now() + PATIENCE;
        while !self.registry().directory.unwrap_or_default().groups.iter().all(|group| group.active) {
            if self.now() > deadline {
                violation!(Progress, "a group never becomes active\n{}", self.report());
            }
            self.run_for(ms(500));
        }
    }

    /// Waits until every group is active, and every correct replica has caught up.
    pub fn until_settled(&mut self) {
        self.until_active();
        self.until_caught_up(&self.correct_replicas());
    }

    pub fn correct_replicas(&self) -> Vec<NodeId> {
        self.replicas().into_iter().filter(|&id| self.is_correct(id)).collect()
    }

    /// Waits until these replicas serve, and have reached what is decided now.
    pub fn until_caught_up(&mut self, replicas: &[NodeId]) {
        let decided = self.decided();
        let has_arrived =
            |world: &World, id| world.status(id).is_some_and(|status| status.serving && status.seq >= decided);
        for &id in replicas {
            self.until(&format!("{} reaches {decided}", self.name(id)), |world| has_arrived(world, id));
        }
    }

    /// The most memory that a correct process may hold when it ends.
    pub fn limit_memory(&mut self, bytes: usize) {
        self.checkers.memory.limit = bytes;
    }

    /// The digest of the batch that correct replicas decided for this sequence number.
    pub fn decision(&self, seq: u64) -> Option<bytes::Bytes> {
        self.checkers.agreement.decision(seq).cloned()
    }

    /// The messages that correct nodes have sent.
    pub fn messages(&self) -> u64 {
        self.checkers.messages
    }

    pub fn tally(&self) -> &crate::Tally {
        &self.checkers.tally
    }

    /// Ends the faults, demands progress of these clients and of every correct replica, and runs the last checks.
    pub fn conclude(mut self, clients: &[NodeId]) -> Summary {
        self.dismiss_actors();
        self.heal();
        self.until_active();
        for (turn, &client) in clients.iter().enumerate() {
            // Read first, so that a lost write is seen before it is overwritten.
            for number in 0..if turn == 0 { REGISTERS } else { 1 } {
                self.insist(client, Operation::Get(Key::Register(number)));
            }
            self.put(client);
            self.insist(client, Operation::WeakGet(Key::Register(0)));
        }
        self.until_caught_up(&self.correct_replicas());
        self.machines().into_iter().for_each(|id| self.kill(id));
        self.checkers.history.check_linearizability();

        let mut tally = self.tally().clone();
        tally.add("batches", self.decided());
        tally.add("messages", self.messages());
        tally.add("simulated seconds", self.now().as_secs());
        Summary { tally, fingerprint: self.checkers.fingerprint() }
    }
}
