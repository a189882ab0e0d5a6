//! A region's admin does what it may, is refused what it may not, and is revoked.

use spider_core::crypto::Digest;
use spider_core::level::Rule;
use spider_core::proto::RefusalCode::{Invalid, KeyUsed, LastAdmin, NameTaken, NotFound, PermissionDenied};
use spider_core::proto::command::Kind;
use spider_core::proto::{Access, Client, Empty, Group, Member, RaiseLevel, RefusalCode, Restore, Rights};

use crate::checkers::violation;
use crate::config::GroupShape;
use crate::keys::key_of;
use crate::operation::{Key, Operation, REGISTER_PREFIX};
use crate::workload::{add_group, client_entry, remove_client, remove_group, set_z};
use crate::world::{NodeId, World};

/// It has no other group or client.
const REGION: usize = 4;

pub fn manage_a_region(world: &mut World, outsider: NodeId) {
    let (root, start) = (world.admin, world.next_call());
    let [deputy, client] = [(); 2].map(|()| world.provide_client(REGION));
    let mut entry = client_entry(world, deputy, REGISTER_PREFIX);
    entry.rights.get_or_insert_default().region_admin = true;
    world.carry_out(root, Kind::PutClient(entry));
    let entry = client_entry(world, client, REGISTER_PREFIX);
    world.carry_out(deputy, Kind::PutClient(entry.clone()));
    if let (_, Err(refusal)) = world.persist(client, Operation::Put(Key::Register(0))) {
        violation!(Verdicts, "a client that its region's admin added is refused: {}", refusal.message);
    }

    let mut mistakes = mistakes(world, deputy, outsider, &entry);
    for _ in 0..6 {
        let (by, command, code) = mistakes.swap_remove(world.dice.index(mistakes.len()));
        world.expect_refusal(by, command, Some(code));
        world.checkers.tally.add("commands refused", 1);
    }
    let seen = world.describe(deputy).clients;
    if seen.len() != 2 || seen.iter().any(|other| other.region != entry.region) {
        violation!(Verdicts, "a region's admin is shown {seen:?}");
    }
    if !world.config.hosts_application() && world.dice.percent(50) {
        add_and_remove_a_group(world, deputy);
    }

    world.carry_out(deputy, remove_client(world, client));
    world.carry_out(root, remove_client(world, deputy));
    let is_final = world.level.has(Rule::LastingRevocation);
    if is_final {
        world.expect_refusal(root, Kind::PutClient(entry), None);
    }
    // At level 1, a late copy of the command that added them would let them in again.
    if is_final || !world.has_stray_command(start) {
        world.expect_revoked(client);
        world.expect_refusal(deputy, Kind::Describe(Empty {}), Some(RefusalCode::RevokedClient));
    }
    [deputy, client].into_iter().for_each(|id| world.scrap(id));
}

fn add_and_remove_a_group(world: &mut World, deputy: NodeId) {
    let shape = world.dice.pick(&[GroupShape::RC, GroupShape::SC]);
    let group = world.provide_group(REGION, shape);
    world.members(group).into_iter().for_each(|id| world.start(id));
    world.carry_out(deputy, add_group(world, group));
    world.checkers.tally.add("groups added by a region's admin", 1);
    let pause = world.dice.millis(0..1000);
    world.run_for(pause);
    world.retry("the region's group is removed", |world| {
        match world.persist(deputy, Operation::Command(remove_group(world, group))) {
            (_, Err(refusal)) if refusal.code() == RefusalCode::OnlyCopy => None,
            (call, outcome) => Some(world.expect_done::<Empty>(call, outcome)),
        }
    });
    world.groups[group].retired = true;
    world.members(group).into_iter().for_each(|id| world.scrap(id));
}

/// Who sends what, and why it must be refused. `own` is a client of the deputy's region.
fn mistakes(world: &World, deputy: NodeId, outsider: NodeId, own: &Client) -> Vec<(NodeId, Kind, RefusalCode)> {
    let root = world.admin;
    let fresh = Client { name: "fresh".into(), key: key_of("fresh").to_bytes(), ..own.clone() };
    let with = |rights| Kind::PutClient(Client { rights: Some(rights), ..fresh.clone() });
    let everything = vec![Access { prefix: Default::default(), write: false }];
    let member = |name: &str| Member { name: name.into(), key: key_of(name).to_bytes(), ..Member::default() };
    let group = |region: &str, members: &[&str]| {
        let members = members.iter().copied().map(member).collect();
        Kind::AddGroup(Group { name: "fresh".into(), region: region.into(), members, ..Group::default() })
    };
    let mut mistakes = vec![
        (deputy, set_z(Some(5)), PermissionDenied),
        (deputy, Kind::Checkpoint(Empty {}), PermissionDenied),
        (deputy, Kind::BeginRestore(Digest::of(b"").to_bytes()), PermissionDenied),
        (deputy, Kind::SetAddress(member(world.name(world.agreement()[0]))), PermissionDenied),
        (deputy, Kind::PutClient(Client { region: "region-0".into(), ..fresh.clone() }), PermissionDenied),
        (deputy, with(Rights { admin: true, ..Rights::default() }), PermissionDenied),
        (deputy, with(Rights { access: everything, ..Rights::default() }), PermissionDenied),
        (deputy, remove_client(world, root), PermissionDenied),
        (deputy, remove_client(world, outsider), PermissionDenied),
        (deputy, group("region-0", &["a", "b", "c"]), PermissionDenied),
        (deputy, Kind::PutClient(Client { name: own.name.clone(), ..fresh.clone() }), NameTaken),
        (deputy, Kind::PutClient(Client { key: own.key.clone(), ..fresh.clone() }), KeyUsed),
        (deputy, Kind::PutClient(Client { name: String::new(), ..fresh.clone() }), Invalid),
        (deputy, group(&own.region, &["a", "b"]), Invalid),
        (deputy, Kind::RaiseLevel(RaiseLevel { level: 1, ..RaiseLevel::default() }), Invalid),
        (outsider, Kind::Describe(Empty {}), PermissionDenied),
        (outsider, remove_client(world, deputy), PermissionDenied),
        (root, remove_client(world, root), LastAdmin),
        (root, Kind::PutClient(client_entry(world, root, "")), LastAdmin),
        (root, Kind::SetAddress(member("nobody")), NotFound),
        (root, Kind::EndRestore(Restore::default()), NotFound),
    ];
    if let Some(other) = world.groups.iter().position(|group| !group.retired) {
        mistakes.push((deputy, remove_group(world, other), PermissionDenied));
        mistakes.push((deputy, Kind::SetAddress(world.groups[other].entry.members[0].clone()), PermissionDenied));
        let namesake = Group { region: own.region.clone(), ..world.groups[other].entry.clone() };
        mistakes.push((deputy, Kind::AddGroup(namesake), NameTaken));
        mistakes.push((deputy, group(&own.region, &["a", "b", "agreement-0"]), KeyUsed));
    }
    mistakes
}
