//! The key-value store, typed. `docs/rust-client.md` is its manual.
//!
//! ```no_run
//! use spider_client::Client;
//! use spider_client::kv::{Compare, Put, Store, Txn};
//!
//! # async fn example() -> Result<(), spider_client::kv::Error> {
//! let store = Store::new(Client::from_file("client.toml")?);
//! store.put("greeting", "hello").await?;
//! let claim = Txn::new().when(Compare::absent("owner")).then(Put::new("owner", "me"));
//! let won = store.txn(claim).await?.succeeded;
//! # Ok(()) }
//! ```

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
