//! Every group is lost, and the admin gives up the data, so that the cluster can be restored in place.

use spider_core::proto::command::Kind;
use spider_core::proto::{RemoveClient, RemoveGroup};

use crate::world::{Role, World};

/// Only the agreement group and the admin are left afterwards.
pub fn discard_the_data(world: &mut World) {
    world.dismiss_actors();
    world.heal();
    let admin = world.admin;
    for id in world.machines() {
        if id != admin && !matches!(world.role(id), Role::Agreement(_)) {
            world.scrap(id);
        }
    }
    world.groups.iter_mut().for_each(|group| group.retired = true);
    for group in world.describe(admin).directory.unwrap_or_default().groups {
        let removal = RemoveGroup { name: group.name, incarnation: group.incarnation, discard_data: true };
        world.carry_out(admin, Kind::RemoveGroup(removal));
    }
    // A write whose client has died can still be ordered, and would then rule out the restore.
    for client in world.describe(admin).clients.into_iter().filter(|client| client.name != "admin") {
        world.carry_out(admin, Kind::RemoveClient(RemoveClient { name: client.name }));
    }
    world.checkers.history = std::mem::take(&mut world.checkers.history).successor();
    world.checkers.tally.add("stores discarded", 1);
}
