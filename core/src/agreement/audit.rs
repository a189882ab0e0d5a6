//! A log line for each admin command.

use spider_proto::command::Kind;
use spider_proto::{Client, Refusal};

use crate::crypto::PublicKey;
use crate::registry::check_manages;
use crate::types::Seq;

fn key(bytes: &[u8]) -> String {
    PublicKey::parse(bytes).map_or_else(|| "invalid".into(), |key| key.to_string())
}

/// Users' text is quoted and escaped, so that it cannot pass for a line or a field of its own.
fn describe(command: &Kind) -> Option<(&'static str, String)> {
    Some(match command {
        Kind::Describe(_) => return None,
        Kind::AddGroup(group) => {
            let (name, region, keys) = (&group.name, &group.region, group.members.iter().map(|one| key(&one.key)));
            let keys = keys.collect::<Vec<_>>().join(",");
            ("add-group", format!("{name:?} incarnation {} region {region:?} keys {keys}", group.incarnation))
        }
        Kind::RemoveGroup(of) => {
            ("remove-group", format!("{:?} incarnation {} discard-data {}", of.name, of.incarnation, of.discard_data))
        }
        Kind::PutClient(client) => {
            let rights = client.rights.clone().unwrap_or_default();
            ("put-client", format!("{:?} key {} region {:?} {rights:?}", client.name, key(&client.key), client.region))
        }
        Kind::RemoveClient(of) => ("remove-client", format!("{:?}", of.name)),
        Kind::SetAddress(of) => ("set-address", format!("{} {:?} {:?}", key(&of.key), of.address, of.external_address)),
        Kind::SetZ(to) => ("set-z", to.z.map_or_else(|| "default".into(), |z| z.to_string())),
        Kind::Checkpoint(_) => ("checkpoint", String::new()),
        Kind::BeginRestore(digest) => ("begin-restore", key(digest)),
        Kind::BeginUntouched(begin) => ("begin-restore", key(&begin.digest)),
        Kind::EndRestore(end) => ("end-restore", key(&end.digest)),
        Kind::CancelRestore(_) => ("cancel-restore", String::new()),
        Kind::ProposeEra(era) => {
            let members = era.seats.iter().filter_map(|seat| seat.member.as_ref());
            let keys = members.map(|one| key(&one.key)).collect::<Vec<_>>().join(",");
            ("propose-era", format!("{} keys {keys}", era.number))
        }
        Kind::CancelEra(number) => ("cancel-era", number.to_string()),
        Kind::RaiseLevel(raise) => ("raise-level", format!("{} force {}", raise.level, raise.force)),
    })
}

/// Other clients change nothing, and must not be able to fill the disk with lines.
pub fn log(seq: Seq, by: &Client, command: &Kind, refusal: Option<&Refusal>) {
    if check_manages(by, &by.region).is_ok()
        && let Some((command, subject)) = describe(command)
    {
        let outcome = refusal.map_or("done", |refusal| refusal.code().as_str_name());
        tracing::info!(seq = seq.0, by = ?by.name, key = %key(&by.key), command, %subject, outcome, "audit");
    }
}
