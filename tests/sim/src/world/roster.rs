//! The machines of a deployment, and how each is doing.

use std::fmt::Write;

use spider_core::crypto::PublicKey;
use spider_core::genesis::Genesis;
use spider_core::level::Level;
use spider_core::proto::{self, Founder, Member, Parameters, ReplicaStatus};

use super::installation::first_address;
use super::node::{Node, Process};
use super::volume::Volume;
use super::{Agenda, NodeId, Role, World};
use crate::config::{Config, GroupShape};
use crate::dice::Dice;
use crate::keys::{key_of, signer_of};

/// The machines of one incarnation of an execution group.
#[derive(Clone, Debug)]
pub struct Group {
    pub shape: GroupShape,
    pub members: Vec<NodeId>,
    /// What `AddGroup` is given.
    pub entry: proto::Group,
    /// Its removal has been asked for, so nothing more is expected of it.
    pub retired: bool,
}

fn start_of(key: &PublicKey) -> u64 {
    u64::from_le_bytes(key.0.as_chunks().0[0])
}

impl World {
    /// Starts the agreement group and the admin. No execution group exists yet.
    pub fn found(config: Config, dice: Dice) -> Self {
        let names: Vec<String> = (0..config.agreement_size()).map(|index| format!("agreement-{index}")).collect();
        let heavy = if config.spares > 0 && config.weighted { 2 * config.faults } else { 0 };
        let founder = |(index, name): (usize, &String)| Founder {
            name: name.clone(),
            key: key_of(name).to_bytes(),
            heavy: index < heavy,
        };
        let parameters =
            Parameters { application: spider_core::crypto::encode(&config.store), ..config.parameters.clone() };
        let founders = names.iter().enumerate().map(founder).collect();
        let genesis = Genesis::new(founders, key_of("admin"), config.hosts_application(), parameters);
        let genesis = genesis.and_then(|genesis| genesis.starting_at(config.level)).expect("the config is valid");
        let mut world = Self {
            era: genesis.clone(),
            other_era: None,
            has_heirs: false,
            genesis,
            level: config.level,
            config,
            dice,
            groups: Vec::new(),
            admin: names.len(),
            agenda: Agenda::new(),
            mailbox: Default::default(),
            notary: Default::default(),
            network: Default::default(),
            nodes: Vec::new(),
            key_starts: Vec::new(),
            faulty_keys: Vec::new(),
            actors: Vec::new(),
            faults_end: Default::default(),
            checkers: Default::default(),
        };
        world.checkers.levels.may_rise = world.level > Level::FIRST;
        for (index, name) in names.into_iter().enumerate() {
            world.add_node(name, Role::Agreement(index), if world.config.stretched { index } else { 0 });
        }
        world.add_node("admin".into(), Role::Client, 0);
        (0..world.nodes.len()).for_each(|id| world.start(id));
        world
    }

    /// Takes over the counts and the calls of a cluster that is lost. This one must not have made a call yet.
    pub(crate) fn succeed(&mut self, mut lost: Self) {
        lost.machines().into_iter().for_each(|id| lost.kill(id));
        self.checkers.tally.merge(&lost.checkers.tally);
        self.checkers.history = lost.checkers.history.successor();
    }

    /// Sets up the machines of a group, and returns its place in `groups`. They are neither started nor registered.
    pub fn provide_group(&mut self, region: usize, shape: GroupShape) -> usize {
        let (group, name) = (self.groups.len(), format!("region-{region}"));
        let incarnation = 1 + self.groups.iter().filter(|other| other.entry.name == name).count() as u64;
        let mut entry = proto::Group { region: name.clone(), name, incarnation, ..Default::default() };
        entry.set_channel(shape.channel);
        let mut members = Vec::new();
        for index in 0..2 * shape.faults + 1 {
            let name = format!("group{group}-{index}");
            let (key, address) = (key_of(&name).to_bytes(), first_address(&name));
            members.push(self.add_node(name.clone(), Role::Execution { group, index }, region));
            entry.members.push(Member { name, key, region: entry.region.clone(), address, ..Member::default() });
        }
        self.groups.push(Group { shape, members, entry, retired: false });
        group
    }

    /// Starts a client with a key of its own, which is not registered yet.
    pub fn provide_client(&mut self, region: usize) -> NodeId {
        let id = self.add_node(format!("client-{}", self.nodes.len()), Role::Client, region);
        self.start(id);
        id
    }

    pub(super) fn add_node(&mut self, name: String, role: Role, region: usize) -> NodeId {
        let cluster = self.genesis.cluster_id();
        let signer = if self.config.signs_for_backups {
            self.notary.signer_of(&name, cluster)
        } else {
            signer_of(&name, cluster)
        };
        self.key_starts.push(start_of(&signer.public_key()));
        self.nodes.push(Node::new(name, role, region, signer, Volume::new(&mut self.dice)));
        // Others may have been told of this key before its machine existed.
        self.nodes.iter_mut().for_each(|node| node.links_version = None);
        self.nodes.len() - 1
    }

    pub(crate) fn find(&self, key: &PublicKey) -> Option<NodeId> {
        let start = start_of(key);
        self.key_starts.iter().position(|other| *other == start).filter(|&id| self.key(id) == *key)
    }

    pub fn members(&self, group: usize) -> Vec<NodeId> {
        self.groups[group].members.clone()
    }

    /// Every replica, but those of retired groups and ended eras.
    pub fn replicas(&self) -> Vec<NodeId> {
        (0..self.nodes.len()).filter(|&id| self.role(id) != Role::Client && !self.is_retired(id)).collect()
    }

    pub fn machines(&self) -> Vec<NodeId> {
        (0..self.nodes.len()).collect()
    }

    /// The replica's group, and the faults that this tolerates.
    pub fn group_of(&self, id: NodeId) -> (Vec<NodeId>, usize) {
        match self.role(id) {
            Role::Execution { group, .. } => (self.members(group), self.groups[group].shape.faults),
            _ => self.eras_of(id).into_iter().next().unwrap_or_else(|| (self.agreement(), self.config.faults)),
        }
    }

    pub fn is_retired(&self, id: NodeId) -> bool {
        self.nodes[id].has_left || matches!(self.role(id), Role::Execution { group, .. } if self.groups[group].retired)
    }

    pub fn is_up(&self, id: NodeId) -> bool {
        self.nodes[id].process.is_some()
    }

    pub fn role(&self, id: NodeId) -> Role {
        self.nodes[id].role
    }

    pub fn region(&self, id: NodeId) -> usize {
        self.nodes[id].region
    }

    pub fn key(&self, id: NodeId) -> PublicKey {
        self.nodes[id].signer.public_key()
    }

    pub fn name(&self, id: NodeId) -> &str {
        &self.nodes[id].name
    }

    pub(super) fn names(&self, ids: &[NodeId]) -> Vec<&str> {
        ids.iter().map(|&id| self.name(id)).collect()
    }

    /// What a running replica says of itself.
    pub fn status(&self, id: NodeId) -> Option<ReplicaStatus> {
        let node = &self.nodes[id];
        let Some(Process::Replica(replica)) = &node.process else { return None };
        let status = replica.status(node.clock.read(self.now())).ok()?;
        let of_first_release =
            |status| ReplicaStatus { level: 0, supported_level: 0, support: Default::default(), ..status };
        Some(if node.release == Level::FIRST { of_first_release(status) } else { status })
    }

    /// The certified directory that a running client holds.
    pub fn directory(&self, client: NodeId) -> Option<proto::Directory> {
        self.certified_directory(client).map(|(directory, _)| directory.clone())
    }

    pub(crate) fn certified_directory(&self, client: NodeId) -> Option<(&proto::Directory, &proto::Certificate)> {
        let Some(Process::Client(client, _)) = &self.nodes[client].process else { return None };
        client.directory()
    }

    pub fn knows_client(&self, id: NodeId, client: NodeId) -> bool {
        matches!(&self.nodes[id].process, Some(Process::Replica(replica)) if replica.knows_client(&self.key(client)))
    }

    /// The highest view that a running, correct replica is in.
    pub fn view(&self) -> u64 {
        let correct = self.agreement().into_iter().filter(|&id| self.is_correct(id));
        let statuses = correct.filter_map(|id| self.status(id));
        let is_in_era = |status: &ReplicaStatus| status.seq + 1 >= self.era.definition().first_seq;
        statuses.filter(is_in_era).filter_map(|status| Some(status.agreement?.view)).max().unwrap_or(0)
    }

    pub fn leader(&self) -> NodeId {
        self.agreement()[self.era.quorums().leader(spider_core::types::View(self.view()))]
    }

    /// The highest sequence number that a correct replica has decided.
    pub fn decided(&self) -> u64 {
        self.checkers.agreement.highest_decided()
    }

    /// Checks whom the process blames, and notes how far it has come.
    pub(super) fn review(&mut self, id: NodeId) {
        self.observe(id);
        let status = self.status(id).unwrap_or_default();
        let node = &mut self.nodes[id];
        node.checkpoint_seq = node.checkpoint_seq.max(status.checkpoint_seq);
        if node.adversary.is_none() {
            self.checkers.tally.add_status(&status);
            self.checkers.offences.reported(&node.name, &status.offences);
            if let Some(Process::Client(client, _)) = &node.process {
                self.checkers.offences.reported(&node.name, &client.offences());
            }
        }
    }

    /// A line on each replica.
    pub fn report(&self) -> String {
        let mut report = String::new();
        for id in self.replicas() {
            let faulty = if self.is_correct(id) { "" } else { " (faulty)" };
            let state = self.status(id).map_or("down".into(), |status| crate::trace::summarise(&status));
            writeln!(report, "  {}{faulty}: {state}", self.name(id)).expect("a string takes anything");
        }
        report
    }
}
