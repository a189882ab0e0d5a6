//! The commands that change the registry.

use std::time::Duration;

use bytes::Bytes;
use prost::Message;
use spider_core::client::Call;
use spider_core::crypto::{Domain, PublicKey, encode};
use spider_core::level::{Level, Rule};
use spider_core::quorum::{execution_faults, vouched};
use spider_core::types::GroupId;
use spider_proto::command::Kind;
use spider_proto::{
    self as proto, BeginUntouched, CommandDone, Empty, Era, Group, GroupSupport, Member, RaiseLevel, Refusal,
    RefusalCode, Registry, RemoveClient, RemoveGroup, Restore, SetZ, Signature, Support,
};

use crate::{Client, Error, ReplicaReport, Status};

/// A group may not have run the last refused write yet. It gets this many pauses to catch up.
const UNTOUCHED_TRIES: u32 = 10;
const UNTOUCHED_PAUSE: Duration = Duration::from_millis(200);

/// Admin commands go straight to the agreement group. Each is idempotent, so one whose outcome is unknown can be sent
/// again. Those that change something give the sequence number at which they were ordered.
impl Client {
    /// Adds an incarnation of a group. It is joining until it has proved a checkpoint, and then active.
    pub async fn add_group(&self, group: Group) -> Result<u64, Error> {
        self.change(Kind::AddGroup(group)).await
    }

    /// Without `discard_data`, it is refused while no other group holds the data.
    pub async fn remove_group(&self, name: &str, incarnation: u64, discard_data: bool) -> Result<u64, Error> {
        self.change(Kind::RemoveGroup(RemoveGroup { name: name.into(), incarnation, discard_data })).await
    }

    /// Adds the client, or replaces the rights of the one with this name and key.
    pub async fn put_client(&self, client: proto::Client) -> Result<u64, Error> {
        self.change(Kind::PutClient(client)).await
    }

    pub async fn remove_client(&self, name: &str) -> Result<u64, Error> {
        self.change(Kind::RemoveClient(RemoveClient { name: name.into() })).await
    }

    /// Replaces the addresses of the replica with this member's key.
    pub async fn set_address(&self, member: Member) -> Result<u64, Error> {
        self.change(Kind::SetAddress(member)).await
    }

    /// Sets how many groups may fall behind without holding the others up. `None` restores the default.
    pub async fn set_z(&self, z: Option<u32>) -> Result<u64, Error> {
        self.change(Kind::SetZ(SetZ { z })).await
    }

    /// Makes every group take a checkpoint, at the sequence number that this gives.
    pub async fn checkpoint(&self) -> Result<u64, Error> {
        self.change(Kind::Checkpoint(Empty {})).await
    }

    /// Whether the replica's report holds its signed statement that it runs this level, which must be the next.
    pub fn has_support(&self, replica: &ReplicaReport, level: Level) -> bool {
        let (Ok(status), Some(key)) = (&replica.status, PublicKey::parse(&replica.member.key)) else { return false };
        let (config, statement) = (self.config(), encode(&Support { level: level.number() }));
        config.key.signer(&config.genesis).verify(Domain::Support, &key, &statement, &status.support)
    }

    /// Orders the next level with the valid statements in `status`. With `force`, up to f of each group may be missing.
    /// The level is in force a pipeline later. A refusal always says that the command is unknown.
    pub async fn raise_level(&self, status: &Status, level: Level, force: bool) -> Result<u64, Error> {
        let signature = |(signer, replica): (u32, &ReplicaReport)| {
            let status = replica.status.as_ref().ok().filter(|_| self.has_support(replica, level))?;
            Some(Signature { signer, value: status.support.clone() })
        };
        let groups = status.groups.iter().map(|report| (report.group.id, &report.replicas));
        let support = [(GroupId::AGREEMENT.0, &status.agreement)].into_iter().chain(groups).map(|(group, replicas)| {
            GroupSupport { group, signatures: (0..).zip(replicas).filter_map(signature).collect() }
        });
        self.change(Kind::RaiseLevel(RaiseLevel { level: level.number(), support: support.collect(), force })).await
    }

    /// Proposes the next era, which begins once its members are ready. [`Client::status`] shows how far it has come.
    pub async fn propose_era(&self, era: Era) -> Result<u64, Error> {
        self.change(Kind::ProposeEra(era)).await
    }

    /// Takes back the proposal of the era with this number, unless the era before is sealed.
    pub async fn cancel_era(&self, number: u64) -> Result<u64, Error> {
        self.change(Kind::CancelEra(number)).await
    }

    /// Gives up a restore that has begun and not ended, and lets clients in again. Level 1 does not know this command.
    pub async fn cancel_restore(&self) -> Result<u64, Error> {
        self.change(Kind::CancelRestore(Empty {})).await
    }

    /// Begins a restore that was `refused` as not empty, if none of the writes changed anything.
    pub(crate) async fn begin_untouched(&self, digest: Bytes, refused: Refusal) -> Result<Restore, Error> {
        let level = Level::new(self.describe().await?.level);
        for _ in 0..UNTOUCHED_TRIES {
            let Some(seq) = self.untouched_at(&self.status().await?) else { break };
            if !level.has(Rule::LaterCommands) {
                let message = "the cluster holds no data, but at level 1 even a refused write rules out a restore; \
                               run `spider level raise` first";
                return Err(Error::Refused(Refusal::new(RefusalCode::NotEmpty, message)));
            }
            match self.command(Kind::BeginUntouched(BeginUntouched { digest: digest.clone(), seq })).await {
                Err(Error::Refused(refusal)) if refusal.code() == RefusalCode::NotEmpty => {}
                outcome => return outcome,
            }
            tokio::time::sleep(UNTOUCHED_PAUSE).await;
        }
        Err(Error::Refused(refused))
    }

    /// The last batch after which, by the word of f+1 replicas of one group that holds the data, there was none.
    fn untouched_at(&self, status: &Status) -> Option<u64> {
        let of = |replicas: &[ReplicaReport], faults| {
            let reports = replicas.iter().filter_map(|replica| replica.status.as_ref().ok());
            vouched(reports.filter(|report| report.untouched).map(|report| report.seq), faults)
        };
        let genesis = &status.genesis;
        if genesis.hosts_application() {
            return of(&status.agreement, genesis.faults());
        }
        let active = status.groups.iter().filter(|report| report.group.active);
        active.filter_map(|report| of(&report.replicas, execution_faults(report.replicas.len()))).max()
    }

    /// The registry, read linearizably.
    pub async fn describe(&self) -> Result<Registry, Error> {
        self.command(Kind::Describe(Empty {})).await
    }

    async fn change(&self, command: Kind) -> Result<u64, Error> {
        Ok(self.command::<CommandDone>(command).await?.seq)
    }

    pub(crate) async fn command<T: Message + Default>(&self, command: Kind) -> Result<T, Error> {
        let reason = "this release cannot read the agreement group's answer";
        let done = self.call(Call::Command(command.into())).await?;
        T::decode(done.result).map_err(|_| Error::OutcomeUnknown { reason, failures: Vec::new() })
    }
}
