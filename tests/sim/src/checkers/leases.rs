//! A lease lasts for its TTL in true time, counted from when its holder asked for it or for its renewal.

use std::collections::BTreeMap;
use std::time::Duration;

use spider_kv::messages::Cause;

use super::{CallRecord, violation};
use crate::dice::secs;
use crate::operation::{Answer, Key, LEASE_SECONDS, Operation};

#[derive(Default)]
struct Lease {
    promised_until: Duration,
    has_key: bool,
    revoked: bool,
}

/// The calls on one lease must not overlap, and a weak read must come from the process that put the key.
#[derive(Default)]
pub struct Leases(BTreeMap<i64, Lease>);

impl Leases {
    pub fn begun(&mut self, operation: &Operation) {
        if let Operation::Revoke(id) = operation {
            self.0.entry(*id).or_default().revoked = true;
        }
    }

    pub fn answered(&mut self, call: &CallRecord, now: Duration) {
        use Operation::{Get, Grant, KeepAlive, Put, WeakGet};
        let (Grant(id) | KeepAlive(id) | Put(Key::Leased(id)) | Get(Key::Leased(id)) | WeakGet(Key::Leased(id))) =
            call.operation
        else {
            return;
        };
        let Some(Ok(answer)) = &call.outcome else { return };
        let lease = self.0.entry(id).or_default();
        let is_gone =
            *answer == Answer::Rejected(Cause::LeaseNotFound) || (*answer == Answer::Value(None) && lease.has_key);
        match (&call.operation, answer) {
            (Grant(_) | KeepAlive(_), Answer::Wrote(_)) => lease.promised_until = call.started + secs(LEASE_SECONDS),
            (Put(_), Answer::Wrote(_)) => lease.has_key = true,
            _ if is_gone && !lease.revoked && now < lease.promised_until => {
                violation!(Leases, "lease {id} is gone at {now:?}, and was promised until {:?}", lease.promised_until);
            }
            _ => {}
        }
    }
}
