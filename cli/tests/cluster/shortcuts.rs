//! One-round decisions, unordered strong reads and single copies, on real processes under faults.

use rustix::process::Signal;

use crate::harness::{Cluster, History, Load};

const REGIONS: &[&str] = &["virginia", "tokyo"];

#[test]
fn histories_are_linearizable_while_replicas_lie_freeze_and_die() {
    // With so small an interval, every request counts as large.
    let mut cluster = Cluster::start_corruptible("--set checkpoint_bytes=1024");
    let (history, load) = (History::start(&cluster, REGIONS), Load::start(&cluster, REGIONS));
    let liars = [cluster.followers().remove(0), "virginia-0".into(), "tokyo-1".into()];
    for lies in ["replies,payloads,reports,accepts", ""] {
        liars.iter().for_each(|liar| cluster.tell_to_lie(liar, lies));
        load.advance(50);
    }
    for signal in [Signal::STOP, Signal::KILL] {
        let victims = [cluster.leader(), "tokyo-0".into()];
        for victim in &victims {
            if signal == Signal::KILL { cluster.kill(victim) } else { cluster.signal(victim, signal) }
        }
        load.advance(50);
        for victim in &victims {
            if signal == Signal::KILL { cluster.revive(victim) } else { cluster.signal(victim, Signal::CONT) }
        }
        load.advance(20);
    }
    load.finish();
    history.finish();
}
