//! Moving the application's whole state out of a cluster, and into a new one. `spider-backup` keeps it in a file.

mod choice;
mod download;
mod headway;
mod links;
mod upload;

pub use self::download::Snapshot;
pub use self::upload::{Restored, Supply};
