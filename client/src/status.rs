//! Asking every replica how it is.

use spider_proto::{Group, Member, ReplicaStatus};

use crate::{Client, Error};

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Status {
    /// In the order of the genesis.
    pub agreement: Vec<ReplicaReport>,
    /// The groups of the certified directory. Empty if the replicas that answered could not give one.
    pub groups: Vec<GroupReport>,
    /// The version of that directory.
    pub directory_version: Option<u64>,
}

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct GroupReport {
    pub group: Group,
    /// In the order of the group's members.
    pub replicas: Vec<ReplicaReport>,
}

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct ReplicaReport {
    pub member: Member,
    /// The address that was dialled.
    pub address: String,
    /// The replica's own word, which nobody has voted on, or why it gave none.
    pub status: Result<ReplicaStatus, String>,
}

impl Client {
    /// Asks every replica of the genesis and the directory at once. It fails only if none answers.
    pub async fn status(&self) -> Result<Status, Error> {
        unimplemented!()
    }
}
