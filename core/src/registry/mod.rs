//! The registry: groups, clients and their rights. It is agreement-group state, and changes only in sequence order.

mod clients;
mod directory;
mod groups;

use spider_proto::{Group, Member, Refusal, RefusalCode};

pub use self::clients::{Clients, admit_session, reads_everything, standing, welcome};
pub use self::directory::DirectoryTracker;
pub use self::groups::Groups;
use crate::crypto::PublicKey;
use crate::genesis::Genesis;
use crate::limits::MAX_NAME_BYTES;

pub fn member_keys(group: &Group) -> Vec<PublicKey> {
    group.members.iter().filter_map(|member| PublicKey::parse(&member.key)).collect()
}

/// Every agreement replica, with its addresses where a command has set them.
pub fn agreement_members(genesis: &Genesis, addressed: &[Member]) -> Vec<Member> {
    let member = |founder: &spider_proto::Founder| {
        let known = addressed.iter().find(|member| member.key == founder.key).cloned();
        known.unwrap_or_else(|| Member { name: founder.name.clone(), key: founder.key.clone(), ..Member::default() })
    };
    genesis.founders().iter().map(member).collect()
}

fn invalid(message: impl Into<String>) -> Refusal {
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
