//! Loss that picks its messages.

use spider_core::proto::{Message, consensus, message};

use crate::adversaries::consensus_of;
use crate::world::{Fate, World};

/// Loses all messages of some kinds to most receivers. That leaves steps half done, which random loss rarely does.
pub fn lose_selectively(world: &mut World) {
    let kinds: [fn(&Message) -> bool; 9] = [
        |message| matches!(consensus_of(message), Some(consensus::Kind::Proposal(_))),
        |message| matches!(consensus_of(message), Some(consensus::Kind::Prepare(_))),
        |message| matches!(consensus_of(message), Some(consensus::Kind::Commit(_) | consensus::Kind::Decided(_))),
        |message| matches!(consensus_of(message), Some(consensus::Kind::Commit(_) | consensus::Kind::Decided(_))),
        |message| matches!(consensus_of(message), Some(consensus::Kind::NewView(_) | consensus::Kind::FetchedBatch(_))),
        |message| matches!(message.kind, Some(message::Kind::Checkpoint(_))),
        |message| matches!(message.kind, Some(message::Kind::Chunk(_) | message::Kind::Order(_))),
        |message| matches!(message.kind, Some(message::Kind::CommitChannel(_) | message::Kind::Directory(_))),
        |message| matches!(message.kind, Some(message::Kind::Reply(_) | message::Kind::Answer(_))),
    ];
    let mut rules = Vec::new();
    for _ in 0..world.dice.within(1..4) {
        let (kind, share) = (world.dice.index(kinds.len()), world.dice.pick(&[30, 70, 100]));
        let receivers: Vec<_> = world.machines().into_iter().filter(|_| world.dice.percent(share)).collect();
        tracing::info!(kind, ?receivers, "selective loss");
        rules.push((kinds[kind], receivers));
    }
    world.intercept(move |packet| {
        let is_lost =
            rules.iter().any(|(is_kind, receivers)| is_kind(&packet.message) && receivers.contains(&packet.to));
        if is_lost { Fate::Drop } else { Fate::Pass }
    });
}
