//! The execution groups, and how far each has proved to have come.

use spider_proto::{Client, Directory, Group, GroupProgress, GroupTable, Member, Refusal, RefusalCode, RemoveGroup};

use super::{agreement_members, check_manages, check_text, invalid, member_keys};
use crate::crypto::{PublicKey, encode};
use crate::genesis::Genesis;
use crate::level::Level;
use crate::limits::{MAX_FAULTS, MAX_GROUPS};
use crate::outbox::{detach, detach_message};
use crate::storage::{ReadState, Result as StorageResult, State, load};
use crate::types::{GroupId, Seq};

const TABLE_KEY: &[u8] = b"g";
/// Every replica key that was ever added, or has served in an era that was sealed.
const USED_KEY_TAG: u8 = b'k';

fn used_key(key: &PublicKey) -> Vec<u8> {
    [&[USED_KEY_TAG], &key.0[..]].concat()
}

pub fn was_used(state: &dyn ReadState, key: &PublicKey) -> StorageResult<bool> {
    Ok(state.get(&used_key(key))?.is_some())
}

pub fn mark_used(state: &mut dyn State, key: &PublicKey) {
    state.put(&used_key(key), Default::default());
}

#[derive(Debug, Default)]
pub struct Groups {
    directory: Directory,
    /// In the order of the directory's groups.
    progress: Vec<GroupProgress>,
    last_group: u64,
    pub z: Option<u32>,
}

impl Groups {
    pub fn load(state: &dyn ReadState) -> StorageResult<Self> {
        let table: GroupTable = detach_message(&load(state, TABLE_KEY)?.unwrap_or_default());
        let GroupTable { directory, progress, last_group, z } = table;
        Ok(Self {
            directory: directory.unwrap_or(Directory { version: 1, ..Directory::default() }),
            progress,
            last_group,
            z,
        })
    }

    pub fn save(&self, state: &mut dyn State) {
        let (directory, progress) = (Some(self.directory.clone()), self.progress.clone());
        state.put(TABLE_KEY, encode(&GroupTable { directory, progress, last_group: self.last_group, z: self.z }));
    }

    pub fn directory(&self) -> &Directory {
        &self.directory
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Group, &GroupProgress)> {
        self.directory.groups.iter().zip(&self.progress)
    }

    pub fn get(&self, id: GroupId) -> Option<(&Group, &GroupProgress)> {
        self.iter().find(|(group, _)| group.id == id.0)
    }

    pub fn has_active(&self) -> bool {
        self.directory.groups.iter().any(|group| group.active)
    }

    /// The checkpoint that the n − z fastest active groups have proved. The history after it has to stay.
    pub fn required(&self) -> Option<Seq> {
        let mut proven: Vec<_> = self.iter().filter(|(group, _)| group.active).map(|(_, at)| Seq(at.proven)).collect();
        proven.sort_unstable();
        proven.get(self.dispensable()).copied()
    }

    /// How many active groups may fall behind: by default one, and never all.
    pub fn dispensable(&self) -> usize {
        let active = self.directory.groups.iter().filter(|group| group.active).count();
        (self.z.unwrap_or(1) as usize).min(active.saturating_sub(1))
    }

    /// The last sequence number that no group, joining or lagging, still wants.
    pub fn wanted_after(&self) -> Seq {
        self.progress.iter().map(|at| Seq(at.proven.max(at.first.saturating_sub(1)))).min().unwrap_or(Seq(u64::MAX))
    }

    /// Tells execution replicas of a level before any of them can fetch a checkpoint of it.
    pub fn announce(&mut self, level: Level) {
        if self.directory.level != level.to_field() {
            (self.directory.level, self.directory.version) = (level.to_field(), self.directory.version + 1);
        }
    }

    /// Has execution replicas and clients dial these.
    pub fn set_learners(&mut self, learners: Vec<Member>) {
        (self.directory.learners, self.directory.version) = (learners, self.directory.version + 1);
    }

    /// A member that stays keeps the addresses that commands have set.
    pub fn begin_era(&mut self, genesis: &Genesis) {
        let mut members = agreement_members(genesis, &self.directory.agreement);
        members.retain(|member| !member.address.is_empty() || !member.external_address.is_empty());
        (self.directory.era, self.directory.agreement) = (genesis.era(), members);
        self.set_learners(Vec::new());
    }

    /// Every commit channel starts anew here, at a batch that resets the store.
    pub fn restart_at(&mut self, seq: Seq) {
        self.progress.iter_mut().for_each(|progress| progress.first = seq.0);
    }

    /// Records a proof. The group is active from its first.
    pub fn prove(&mut self, id: GroupId, seq: Seq) {
        let Some(index) = self.directory.groups.iter().position(|group| group.id == id.0) else { return };
        self.progress[index].proven = seq.0;
        if !std::mem::replace(&mut self.directory.groups[index].active, true) {
            self.directory.version += 1;
        }
    }

    /// Adds a joining group in batch `seq`. Returns whether it is new.
    pub fn add(
        &mut self,
        state: &mut dyn State,
        genesis: &Genesis,
        (by, seq): (&Client, Seq),
        group: Group,
    ) -> StorageResult<Result<bool, Refusal>> {
        match self.check_add(genesis, by, &group) {
            Ok(true) => {}
            known_or_refused => return Ok(known_or_refused),
        }
        let keys = member_keys(&group);
        for (index, key) in keys.iter().enumerate() {
            let is_seated = genesis.index_of(key).is_some()
                || self.directory.learners.iter().any(|learner| learner.key == key.0[..]);
            if keys[..index].contains(key) || is_seated || was_used(state, key)? {
                let message = format!("the key of {:?} was used before; make new keys", group.members[index].name);
                return Ok(Err(Refusal::new(RefusalCode::KeyUsed, message)));
            }
        }
        keys.iter().for_each(|key| mark_used(state, key));
        self.last_group += 1;
        self.directory.groups.push(detach_message(&Group { id: self.last_group, active: false, ..group }));
        self.progress.push(GroupProgress { group: self.last_group, first: seq.0 + 1, proven: 0 });
        self.directory.version += 1;
        Ok(Ok(true))
    }

    fn check_add(&self, genesis: &Genesis, by: &Client, group: &Group) -> Result<bool, Refusal> {
        let (name, size) = (&group.name, group.members.len());
        check_text("a group's name", name, false)?;
        check_text("a group's region", &group.region, false)?;
        check_manages(by, &group.region)?;
        if genesis.hosts_application() {
            return Err(invalid("this cluster's agreement group executes, so it has no execution groups"));
        }
        if name == "agreement" || spider_proto::ChannelKind::try_from(group.channel).is_err() {
            return Err(invalid("a group needs a known channel kind, and a name other than \"agreement\""));
        }
        if size % 2 == 0 || !(3..=2 * MAX_FAULTS + 1).contains(&size) {
            let most = 2 * MAX_FAULTS + 1;
            return Err(invalid(format!("a group has 2f+1 replicas (3, 5, 7 and so on, up to {most}), not {size}")));
        }
        group.members.iter().try_for_each(check_member)?;
        for other in self.directory.groups.iter().filter(|other| other.name == *name) {
            let is_same = other.incarnation == group.incarnation;
            if other.region != group.region || (is_same && member_keys(other) != member_keys(group)) {
                let keys = if other.region == group.region { " with other keys" } else { "" };
                let message = format!("group {name:?} exists in region {:?}{keys}; pick another name", other.region);
                return Err(Refusal::new(RefusalCode::NameTaken, message));
            }
            if is_same {
                return Ok(false);
            }
        }
        if self.progress.len() >= MAX_GROUPS {
            return Err(Refusal::new(
                RefusalCode::RegistryFull,
                format!("there are {MAX_GROUPS} groups; remove one first"),
            ));
        }
        Ok(true)
    }

    /// The group that the command would remove, if there is one. Another must be able to go on from `history_start`.
    pub fn check_remove(
        &self,
        by: &Client,
        command: &RemoveGroup,
        history_start: Seq,
    ) -> Result<Option<GroupId>, Refusal> {
        let is_named = |group: &&Group| group.name == command.name && group.incarnation == command.incarnation;
        let Some(group) = self.directory.groups.iter().find(is_named) else {
            return check_manages(by, &by.region).map(|()| None);
        };
        check_manages(by, &group.region)?;
        let continues = |(other, at): (&Group, &GroupProgress)| {
            other.id != group.id && other.active && Seq(at.proven) + 1 >= history_start
        };
        if group.active && !self.iter().any(continues) {
            if !command.discard_data {
                let name = &group.name;
                let message = format!(
                    "group {name:?} holds the only copy of the data; add another group first, or pass --discard-data"
                );
                return Err(Refusal::new(RefusalCode::OnlyCopy, message));
            }
            // The data is every region's.
            check_manages(by, "")?;
        }
        Ok(Some(GroupId(group.id)))
    }

    /// Returns whether the data is gone with it. Groups too far behind to go on are then joining again.
    pub fn remove(&mut self, id: GroupId, history_start: Seq) -> bool {
        let had_data = self.has_active();
        self.directory.groups.retain(|group| group.id != id.0);
        self.progress.retain(|progress| progress.group != id.0);
        self.directory.version += 1;
        let is_lost = had_data && !self.iter().any(|(group, at)| group.active && Seq(at.proven) + 1 >= history_start);
        if is_lost {
            self.directory.groups.iter_mut().for_each(|group| group.active = false);
        }
        is_lost
    }

    pub fn set_address(&mut self, genesis: &Genesis, by: &Client, wanted: Member) -> Result<(), Refusal> {
        let mut directory = self.directory.clone();
        let mut members = directory.groups.iter_mut().flat_map(|group| {
            let region = &group.region;
            group.members.iter_mut().map(move |member| (region, member))
        });
        if let Some((region, member)) = members.find(|(_, member)| member.key == wanted.key) {
            check_manages(by, region)?;
            (member.address, member.external_address) = (wanted.address, wanted.external_address);
            check_member(member)?;
        } else if let Some(founder) = genesis.founders().iter().find(|founder| founder.key == wanted.key) {
            check_manages(by, "")?;
            let member = Member { name: founder.name.clone(), key: detach(&wanted.key), ..wanted };
            check_member(&member)?;
            directory.agreement.retain(|other| other.key != member.key);
            directory.agreement.push(member);
            directory.agreement.sort_by(|a, b| a.name.cmp(&b.name));
        } else {
            return Err(Refusal::new(RefusalCode::NotFound, "no replica has this key"));
        }
        if directory != self.directory {
            self.directory = Directory { version: directory.version + 1, ..directory };
        }
        Ok(())
    }
}

pub fn check_member(member: &Member) -> Result<(), Refusal> {
    PublicKey::parse(&member.key).ok_or_else(|| invalid("a replica's key has 32 bytes"))?;
    check_text("a replica's name", &member.name, false)?;
    check_text("a replica's region", &member.region, true)?;
    check_text("a replica's address", &member.address, true)?;
    check_text("a replica's external address", &member.external_address, true)
}
