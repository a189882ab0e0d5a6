//! The registry: groups, clients and their rights. It is agreement-group state, and changes only in sequence order.

mod clients;
mod directory;
mod groups;

use spider_proto::{Group, Member, Refusal, RefusalCode};

pub use self::clients::{Clients, admit_session, reads_everything, standing, welcome};
pub use self::directory::DirectoryTracker;
pub use self::groups::{Groups, check_member, mark_used, was_used};
use crate::crypto::PublicKey;
use crate::genesis::Genesis;
use crate::limits::MAX_NAME_BYTES;

pub fn member_keys(group: &Group) -> Vec<PublicKey> {
    group.members.iter().filter_map(key_of).collect()
}

/// Every member of the era, with its addresses where a command or the era's proposal has set them.
pub fn agreement_members(genesis: &Genesis, addressed: &[Member]) -> Vec<Member> {
    let member = |seated: &Member| {
        let known = addressed.iter().find(|member| member.key == seated.key).unwrap_or(seated);
        Member { name: seated.name.clone(), ..known.clone() }
    };
    genesis.definition().seats.iter().filter_map(|seat| seat.member.as_ref()).map(member).collect()
}

/// A newcomer may have the name of the member that it replaces. Reports must tell them apart.
pub fn labelled(members: &[Member], label: &str, current: &[Member]) -> Vec<Member> {
    let name = |member: &Member| match current.iter().any(|other| other.name == member.name) {
        true => format!("{} ({label})", member.name),
        false => member.name.clone(),
    };
    members.iter().map(|member| Member { name: name(member), ..member.clone() }).collect()
}

pub fn key_of(member: &Member) -> Option<PublicKey> {
    PublicKey::parse(&member.key)
}

pub fn invalid(message: impl Into<String>) -> Refusal {
    Refusal::new(RefusalCode::Invalid, message)
}

/// Names end up in logs, tables and metrics.
fn check_text(what: &str, text: &str, may_be_empty: bool) -> Result<(), Refusal> {
    if (text.is_empty() && !may_be_empty) || text.len() > MAX_NAME_BYTES || text.chars().any(char::is_control) {
        return Err(invalid(format!("{what} must have 1 to {MAX_NAME_BYTES} bytes, and no control characters")));
    }
    Ok(())
}

/// Refuses unless the client is an admin, or the admin of this region.
pub fn check_manages(client: &spider_proto::Client, region: &str) -> Result<(), Refusal> {
    let rights = client.rights.clone().unwrap_or_default();
    if rights.admin || (rights.region_admin && !region.is_empty() && client.region == region) {
        return Ok(());
    }
    let needed = if region.is_empty() { "an admin".into() } else { format!("an admin of region {region:?}") };
    Err(Refusal::new(RefusalCode::PermissionDenied, format!("client {:?} is not {needed}", client.name)))
}
