//! From a topology to a folder of keys and configs. `spider init` and `spider dev` both start here.

mod amounts;
mod draft;
mod era_file;
mod folder;
mod group_file;
mod parameters;
mod topology;

pub use draft::Draft;
pub use era_file::EraFile;
pub use folder::Folder;
pub use group_file::{Channel, GroupFile};
pub use parameters::Settings;
pub use topology::{Agreement, Place, Region, Topology, check_name};

/// The `version` of the topology file, the group file, the era file and the state of `spider dev`.
pub const VERSION: u32 = 1;
