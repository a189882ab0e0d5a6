//! Status, alarms and the member list. To its clients the gateway is a cluster of one, and its own leader.

use tonic::Status;

use super::Service;
use super::etcd::*;

/// The release of etcd whose behaviour the gateway has. Clients choose their features by it.
const VERSION: &str = "3.7.0";

impl Service {
    pub(super) async fn status(&self) -> Result<StatusResponse, Status> {
        let usage = self.store.usage().await?;
        let size = |bytes: u64| i64::try_from(bytes).unwrap_or(i64::MAX);
        let alarm = format!("memberID:{} alarm:NOSPACE", self.header.member_id);
        Ok(StatusResponse {
            header: self.header(usage.revision),
            version: VERSION.into(),
            storage_version: VERSION.into(),
            // etcdctl divides by it.
            db_size: size(usage.used_bytes).max(1),
            db_size_in_use: size(usage.used_bytes).max(1),
            db_size_quota: size(usage.quota_bytes),
            leader: self.header.member_id,
            raft_term: self.header.raft_term,
            raft_index: usage.revision.cast_unsigned(),
            raft_applied_index: usage.revision.cast_unsigned(),
            errors: usage.is_full().then_some(alarm).into_iter().collect(),
        })
    }

    pub(super) async fn alarm(&self, request: AlarmRequest) -> Result<AlarmResponse, Status> {
        if request.action != i32::from(AlarmAction::Get) {
            let text = "spider: the alarm follows the quota, and ends by itself once keys are deleted and compacted";
            return Err(Status::unimplemented(text));
        }
        let usage = self.store.usage().await?;
        let alarm = Alarm { member_id: self.header.member_id, kind: AlarmKind::NoSpace.into() };
        let alarms = usage.is_full().then_some(alarm).into_iter().collect();
        Ok(AlarmResponse { header: self.header(usage.revision), alarms })
    }

    /// Clients adopt these URLs, so they must lead here and not to the replicas.
    pub(super) fn members(&self, dialled_url: &str) -> MembersResponse {
        let client_urls = match &self.options.advertised_urls[..] {
            [] => vec![dialled_url.into()],
            urls => urls.to_vec(),
        };
        let member = Member { id: self.header.member_id, name: "spider-gateway".into(), client_urls };
        MembersResponse { header: self.header(0), members: vec![member] }
    }
}
