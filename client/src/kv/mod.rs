//! The key-value store, typed. `docs/rust-client.md` is its manual.

mod error;
mod feed;
mod history;
mod lease;
mod pages;
mod store;
mod watch;

pub use error::Error;
pub use spider_kv::limits;
pub use spider_kv::messages::{
    Cause, Compare, Delete, DeleteResult, Event, EventKind, KeyValue, Lease, LeaseList, Put, PutResult, Range,
    RangeResult, Rejection, Relation, SortOrder, SortTarget, Step, StepResult, Txn, TxnResult, Usage, step,
    step_result,
};
pub use store::Store;
pub(crate) use watch::Polled;
pub use watch::{Watch, Watcher};

/// Compiles the manual's example.
#[cfg(doctest)]
#[doc = include_str!("../../../docs/rust-client.md")]
struct Manual;
