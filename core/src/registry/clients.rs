//! Clients, their rights, and which of their sessions may begin.

use std::collections::BTreeMap;

use prost::Message;
use spider_proto::{Access, Client, Refusal, RefusalCode, Rights, Welcome, message};

use super::{check_manages, check_text, invalid};
use crate::crypto::{PublicKey, encode};
use crate::limits::MAX_REGISTRY_BYTES;
use crate::outbox::detach_message;
use crate::refusal::plain;
use crate::storage::{ReadState, Result as StorageResult, State, load_table};
use crate::types::{Seq, SessionId};

/// Refuses a client that the registry does not admit.
pub fn standing(client: Option<&Client>) -> Result<&Client, Refusal> {
    let client = client.ok_or_else(|| plain(RefusalCode::UnknownClient))?;
    if client.revoked {
        let message = format!("client {:?} is revoked; ask an admin for a new one", client.name);
        return Err(Refusal::new(RefusalCode::RevokedClient, message));
    }
    Ok(client)
}

/// What a client needs to open a session.
pub fn welcome(client: Option<&Client>, seq: Seq, still_ms: u64) -> message::Kind {
    let session_floor = client.map_or(0, |client| client.session_floor);
    message::Kind::Welcome(Welcome { seq: seq.0, session_floor, refusal: standing(client).err(), still_ms })
}

/// Whether a session that is not open may begin, in a state that has reached `seq`.
///
/// For a session born by `seq`, a refusal is final: floors only rise, and adding a client puts its floor above every
/// earlier birth. Only a session that may once have been open is "expired", since only its request may have run.
pub fn admit_session(client: Option<&Client>, session: SessionId, seq: Seq) -> Result<(), Refusal> {
    if client.is_none_or(|client| session.birth <= Seq(client.session_floor)) || session.birth > seq {
        return Err(plain(RefusalCode::SessionExpired));
    }
    standing(client).map(drop)
}

/// A checkpoint holds all data, so reading one takes this.
pub fn reads_everything(client: &Client) -> bool {
    holds(client, &Access::default())
}

fn holds(client: &Client, wanted: &Access) -> bool {
    let covers = |held: &Access| wanted.prefix.starts_with(&held.prefix) && (held.write || !wanted.write);
    client.rights.as_ref().is_some_and(|rights| rights.admin || rights.access.iter().any(covers))
}

fn is_admin(client: &Client) -> bool {
    !client.revoked && client.rights.as_ref().is_some_and(|rights| rights.admin)
}

/// The clients' table, in memory and under one tag of the state.
#[derive(Debug)]
pub struct Clients {
    tag: u8,
    by_key: BTreeMap<PublicKey, Client>,
}

impl Clients {
    pub fn empty(tag: u8) -> Self {
        Self { tag, by_key: BTreeMap::new() }
    }

    pub fn load(state: &dyn ReadState, tag: u8) -> StorageResult<Self> {
        let rows = load_table::<Client>(state, tag)?.into_iter();
        let by_key =
            rows.filter_map(|(key, client)| Some((PublicKey::parse(&key)?, detach_message(&client)))).collect();
        Ok(Self { tag, by_key })
    }

    pub fn first_admin(key: PublicKey) -> Client {
        let rights = Some(Rights { admin: true, ..Rights::default() });
        Client { name: "admin".into(), key: key.to_bytes(), rights, ..Client::default() }
    }

    pub fn get(&self, key: &PublicKey) -> Option<&Client> {
        self.by_key.get(key)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&PublicKey, &Client)> {
        self.by_key.iter()
    }

    pub fn put(&mut self, state: &mut dyn State, client: &Client) {
        if let Some(key) = PublicKey::parse(&client.key) {
            state.put(&self.state_key(&key), encode(client));
            self.by_key.insert(key, detach_message(client));
        }
    }

    pub fn forget(&mut self, state: &mut dyn State, key: &PublicKey) {
        state.delete(&self.state_key(key));
        self.by_key.remove(key);
    }

    /// From now on, a session born as early as this one cannot pass for a new one.
    pub fn raise_floor(&mut self, state: &mut dyn State, evicted: SessionId) {
        if let Some(client) = self.get(&evicted.client).filter(|client| Seq(client.session_floor) < evicted.birth) {
            self.put(state, &Client { session_floor: evicted.birth.0, ..client.clone() });
        }
    }

    fn state_key(&self, key: &PublicKey) -> Vec<u8> {
        [&[self.tag], &key.0[..]].concat()
    }

    fn named(&self, name: &str) -> Option<&Client> {
        self.by_key.values().find(|client| !client.revoked && client.name == name)
    }

    /// Whether the table has room for `client`, beside those that `stays` keeps.
    pub fn has_room(&self, client: &Client, stays: impl Fn(&PublicKey, &Client) -> bool) -> bool {
        // The margin is for a floor that grows, and for framing.
        let size = |client: &Client| client.encoded_len() + 24;
        let others = self.iter().filter(|(key, other)| other.key != client.key && stays(key, other));
        others.map(|(_, other)| size(other)).sum::<usize>() + size(client) <= MAX_REGISTRY_BYTES
    }

    /// The entry that `by` would make of `wanted`, in a state that has reached `seq`.
    pub fn check_put(&self, by: &Client, wanted: Client, seq: Seq) -> Result<Client, Refusal> {
        let key = PublicKey::parse(&wanted.key).ok_or_else(|| invalid("a client's key has 32 bytes"))?;
        check_text("a client's name", &wanted.name, false)?;
        check_text("a client's region", &wanted.region, true)?;
        Self::check_outranks(by, &wanted)?;
        let rights = wanted.rights.clone().unwrap_or_default();
        if rights.region_admin && wanted.region.is_empty() {
            return Err(invalid("a region's admin needs a region"));
        }
        if let Some(access) = rights.access.iter().find(|access| !holds(by, access)) {
            let (name, prefix) = (&by.name, access.prefix.escape_ascii());
            let message = format!("client {name:?} cannot grant access to \"{prefix}\" that it does not hold");
            return Err(Refusal::new(RefusalCode::PermissionDenied, message));
        }
        if self.named(&wanted.name).is_some_and(|other| other.key != wanted.key) {
            let message = format!("client {:?} exists with another key; remove it first", wanted.name);
            return Err(Refusal::new(RefusalCode::NameTaken, message));
        }
        let session_floor = match self.get(&key).filter(|earlier| !earlier.revoked) {
            Some(earlier) if earlier.name != wanted.name => {
                return Err(Refusal::new(RefusalCode::KeyUsed, "another client has this key; make a new one"));
            }
            Some(earlier) => {
                Self::check_outranks(by, earlier)?;
                if !rights.admin {
                    self.check_not_last_admin(earlier)?;
                }
                earlier.session_floor
            }
            None => seq.0,
        };
        Ok(Client { rights: Some(rights), revoked: false, session_floor, ..wanted })
    }

    /// The revoked entry, or `None` if there is no such client.
    pub fn check_remove(&self, by: &Client, name: &str) -> Result<Option<Client>, Refusal> {
        let Some(client) = self.named(name) else { return check_manages(by, &by.region).map(|()| None) };
        Self::check_outranks(by, client)?;
        self.check_not_last_admin(client)?;
        Ok(Some(Client { revoked: true, rights: None, ..client.clone() }))
    }

    /// Only an admin makes, changes or removes an admin.
    fn check_outranks(by: &Client, client: &Client) -> Result<(), Refusal> {
        let is_admin = client.rights.as_ref().is_some_and(|rights| rights.admin);
        check_manages(by, if is_admin { "" } else { &client.region })
    }

    fn check_not_last_admin(&self, client: &Client) -> Result<(), Refusal> {
        if is_admin(client) && self.by_key.values().filter(|other| is_admin(other)).count() == 1 {
            let message = format!("client {:?} is the last admin; add another first", client.name);
            return Err(Refusal::new(RefusalCode::LastAdmin, message));
        }
        Ok(())
    }
}
