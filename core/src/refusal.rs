//! The wording of refusals. From level 2 only their codes are stored and digested, so a release may reword them.

use spider_proto::{Outcome, Refusal, RefusalCode, outcome};

use crate::level::{Level, Rule};

/// What a refusal says when nothing but its code was kept. Level 1 digests those that `plain` is used for.
pub fn wording(code: RefusalCode) -> &'static str {
    match code {
        RefusalCode::Invalid => "the request is not valid; send it again to learn why",
        RefusalCode::UnknownClient => {
            "this client is unknown to the cluster; an admin can add it with `spider client add`"
        }
        RefusalCode::RevokedClient => "this client is revoked; ask an admin for a new one",
        RefusalCode::PermissionDenied => "this client lacks the right to do that",
        RefusalCode::SessionExpired => "the session has expired",
        RefusalCode::LastAdmin => "that client is the last admin; add another first",
        RefusalCode::NameTaken => "the name is taken; pick another",
        RefusalCode::KeyUsed => "the key was used before; make a new one",
        RefusalCode::OnlyCopy => {
            "the group holds the only copy of the data; add another group first, or pass --discard-data"
        }
        RefusalCode::RegistryFull => "the registry is full; remove some clients or groups first",
        RefusalCode::NotFound => "the cluster does not have what the command names",
        RefusalCode::RevisionGone => "the revision is no longer kept",
        RefusalCode::Restoring => {
            "the cluster is being restored from a backup; wait, or run the restore again if it was interrupted"
        }
        RefusalCode::NotEmpty => "the cluster is not empty: it has been written to; restore into a new cluster",
    }
}

pub fn plain(code: RefusalCode) -> Refusal {
    Refusal::new(code, wording(code))
}

/// The outcome as it is stored at this level.
pub fn to_store(mut outcome: Outcome, level: Level) -> Outcome {
    if let (Some(outcome::Kind::Refusal(refusal)), true) = (&mut outcome.kind, level.has(Rule::WordlessRefusals)) {
        refusal.message.clear();
    }
    outcome
}

/// A stored outcome as a client gets it.
pub fn to_send(mut outcome: Outcome) -> Outcome {
    if let Some(outcome::Kind::Refusal(refusal)) = &mut outcome.kind
        && refusal.message.is_empty()
    {
        *refusal = plain(refusal.code());
    }
    outcome
}
