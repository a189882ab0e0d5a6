//! The commands that change the registry.

use prost::Message;
use spider_core::client::Call;
use spider_proto::command::Kind;
use spider_proto::{self as proto, CommandDone, Empty, Group, Member, Registry, RemoveClient, RemoveGroup, SetZ};

use crate::{Client, Error};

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
