//! What scenarios share.

use std::cell::RefCell;
use std::rc::Rc;

use spider_core::proto::{AgreementStatus, Era, Proposal, consensus};
use spider_sim::adversaries::{batch_of, consensus_of};
use spider_sim::workload::User;
use spider_sim::{CallId, Config, Fate, GroupShape, Key, NodeId, Operation, PATIENCE, Packet, World};

pub const REGISTER: Key = Key::Register(0);

/// One group with each kind of channel, and Spider-0E.
pub const SMALL: [&[GroupShape]; 3] = [&[GroupShape::RC], &[GroupShape::SC], &[]];

/// A deployment with a client in the home region that has written once.
pub fn deploy(seed: u64, groups: &[GroupShape]) -> (World, NodeId) {
    deploy_with(seed, Config::with_groups(groups))
}

pub fn deploy_with(seed: u64, config: Config) -> (World, NodeId) {
    if let Ok(level) = std::env::var("SPIDER_SIM_TRACE") {
        spider_sim::print_trace(level.parse().expect("SPIDER_SIM_TRACE is info, debug or trace"));
    }
    let mut world = World::deploy(seed, config);
    let client = world.add_client(0);
    world.put(client);
    (world, client)
}

pub fn load(world: &mut World, client: NodeId) {
    world.employ(User::new(client, 2, 40));
}

pub fn run_batches(world: &mut World, batches: u64) {
    let goal = world.decided() + batches;
    world.until(&format!("{batches} more batches are decided"), |world| world.decided() >= goal);
}

/// Starts a write, and does not wait for it.
pub fn start_put(world: &mut World, client: NodeId) -> CallId {
    world.call(client, Operation::Put(REGISTER), 2 * PATIENCE)
}

pub fn ordering(world: &World, id: NodeId) -> AgreementStatus {
    world.status(id).and_then(|status| status.agreement).expect("it is a running agreement replica")
}

pub fn is_serving(world: &World, id: NodeId) -> bool {
    world.status(id).is_some_and(|status| status.serving)
}

/// Whether one of these replicas reports `liar` for this reason.
pub fn is_reported(world: &World, by: &[NodeId], liar: NodeId, reason: &str) -> bool {
    let mut offences = by.iter().filter_map(|&id| world.status(id)).flat_map(|status| status.offences);
    offences.any(|offence| offence.peer == world.name(liar) && offence.reason == reason)
}

pub fn consensus_in(packet: &Packet) -> Option<&consensus::Kind> {
    consensus_of(&packet.message)
}

/// The packet's proposal, unless that is only a heartbeat.
pub fn busy_proposal(packet: &Packet) -> Option<&Proposal> {
    match consensus_in(packet) {
        Some(consensus::Kind::Proposal(proposal)) if !batch_of(proposal).entries.is_empty() => Some(proposal),
        _ => None,
    }
}

pub fn drop_if(condition: bool) -> Fate {
    if condition { Fate::Drop } else { Fate::Pass }
}

/// Lets `rule` decide on every message, and keeps a copy of those that `keep` picks.
pub fn tap(
    world: &mut World,
    keep: impl Fn(&Packet) -> bool + 'static,
    mut rule: impl FnMut(&Packet) -> Fate + 'static,
) -> Rc<RefCell<Vec<Packet>>> {
    let kept = Rc::new(RefCell::new(Vec::new()));
    let shared = Rc::clone(&kept);
    world.intercept(move |packet| {
        shared.borrow_mut().extend(keep(packet).then(|| packet.clone()));
        rule(packet)
    });
    kept
}

/// The next era: these members, and then so many newcomers in the home region. They are not started.
pub fn plan_era(world: &mut World, staying: &[NodeId], newcomers: usize) -> (Era, Vec<NodeId>) {
    let newcomers: Vec<_> =
        (staying.len()..staying.len() + newcomers).map(|seat| world.provide_learner(seat, 0)).collect();
    let era = world.next_era(&[staying, &newcomers].concat());
    world.expect_era(&era);
    (era, newcomers)
}

/// Goes through a whole change, and returns the newcomers.
pub fn change_era(world: &mut World, staying: &[NodeId], newcomers: usize) -> Vec<NodeId> {
    let (era, newcomers) = plan_era(world, staying, newcomers);
    newcomers.iter().for_each(|&id| world.start(id));
    world.begin_era(&era);
    world.finish_era();
    newcomers
}
