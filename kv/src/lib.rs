//! Spider's built-in application: a revisioned key-value store with etcd's data model.
//!
//! [`KeyValueStore`] is what replicas run. [`messages`] holds the operations and results that clients exchange with it.

pub mod limits;
pub mod messages;
mod store;

pub use store::{KeyValueStore, SettingsError};
