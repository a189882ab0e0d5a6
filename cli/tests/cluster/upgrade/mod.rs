//! This release beside the first one, whose real programs these tests run.
//!
//! ```sh
//! SPIDER_FIRST_RELEASE=$(tests/upgrade/first-release) cargo test --workspace --test cluster upgrade:: -- --ignored
//! ```

mod application;
mod command;
mod eras;
mod rolling;

use crate::harness::{Cluster, block_on};

/// The path of a program that `tests/upgrade/first-release` has built.
fn first_release(program: &str) -> String {
    let folder = std::env::var("SPIDER_FIRST_RELEASE");
    format!("{}/{program}", folder.expect("set SPIDER_FIRST_RELEASE to what tests/upgrade/first-release prints"))
}

/// A replica that went astray would fetch its peers' state and then agree with them, so it must not have done that.
#[track_caller]
fn assert_none_diverged(cluster: &Cluster) {
    cluster.assert_replicas_agree();
    for replica in block_on(cluster.client("virginia").status()).unwrap().replicas() {
        assert_eq!(replica.status.as_ref().unwrap().divergences, 0, "{} diverged", replica.member.name);
    }
}
