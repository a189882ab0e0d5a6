//! The resources that users write. Their doc comments become the CRDs' descriptions and `docs/resources.md`.
#![allow(clippy::duplicated_attributes, reason = "it takes two columns of one type for a repeated attribute")]

mod client;
mod cluster;
pub mod crd;
mod group;
pub mod reference;
mod shared;

pub use client::*;
pub use cluster::*;
pub use group::*;
pub use shared::*;

/// The group name of the agreement replicas.
pub const AGREEMENT: &str = "agreement";
/// Set to `"true"`, it lets a resource be deleted while the registry still holds it.
pub const FORCE_DELETE: &str = "spider-bft.dev/force-delete";
pub const FINALIZER: &str = "spider-bft.dev/deregister";
