//! What clients and admins do.

mod admin;
mod tenant;
mod user;
mod watcher;

pub use admin::{Admin, add_group, client_entry, put_client, remove_client, remove_group, set_z};
pub use tenant::Tenant;
pub use user::{Intruder, REGISTERS, User};
pub use watcher::Watcher;
