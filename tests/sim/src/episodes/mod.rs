//! Things that take several steps, each with what it may expect. An episode drives the world until it is done, while
//! the load, the faults and the adversaries go on.

mod backup;
mod courier;
mod discard;
mod era_change;
mod era_plan;
mod full_history;
mod full_registry;
mod hogs;
mod home_away;
mod large_results;
mod lease_timing;
mod orders;
mod raise;
mod region_admin;
mod relocation;
mod restore;

pub use backup::{Backup, take_any_backup, take_backup};
pub use discard::discard_the_data;
pub use era_change::change_era;
pub use full_history::fill_and_relieve_the_history;
pub use full_registry::fill_the_registry;
pub use hogs::flood_from_many_clients;
pub use home_away::read_while_home_is_away;
pub use large_results::leave_large_results;
pub use lease_timing::time_a_lease;
pub use raise::upgrade_and_raise;
pub use region_admin::manage_a_region;
pub use relocation::relocate;
pub use restore::restore;

use crate::world::{NodeId, World};

/// It is given a registered client that may write every key. The admin has no other command under way.
pub type Episode = fn(&mut World, NodeId);
