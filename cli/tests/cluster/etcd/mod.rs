//! The etcd gateway, against its own limits and against etcd's real tools.
//!
//! The tests that are ignored need `tests/kube/cluster tools`.

mod apiserver;
mod bad_input;
mod benchmark;
mod differential;
mod etcdctl;
mod listening;
mod random;
mod restored;
pub mod tools;
mod watches;
pub mod wire;
