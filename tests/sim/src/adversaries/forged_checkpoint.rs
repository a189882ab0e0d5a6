//! A replica that signs checkpoints which never were, and serves wrong chunks.

use spider_core::crypto::{Digest, Domain};
use spider_core::node::Peer;
use spider_core::proto::message::Kind;
use spider_core::proto::{Certificate, CheckpointClaim, Chunk, Entry, Message, entry};

use super::forgery::edited;
use super::{Adversary, Context};

pub struct ForgedCheckpoint;

fn forge(cx: &mut Context<'_>, real: &Certificate) -> Certificate {
    let ahead = cx.dice.pick(&[0, 0, 1, 1 << 20]);
    let body = edited(&real.body, |claim: &mut CheckpointClaim| {
        claim.seq += ahead;
        claim.digest = Digest::of(b"forged").to_bytes();
    });
    if cx.dice.percent(25) {
        Certificate { body, signatures: real.signatures.clone() }
    } else {
        cx.false_certificate(Domain::Checkpoint, body)
    }
}

impl Adversary for ForgedCheckpoint {
    fn relay(&mut self, cx: &mut Context<'_>, to: Peer, mut message: Message) {
        match &mut message.kind {
            Some(Kind::Checkpoint(claim) | Kind::Order(Entry { kind: Some(entry::Kind::Proof(claim)) })) => {
                *claim = forge(cx, claim);
            }
            Some(Kind::Chunk(Chunk { data, .. })) => match cx.dice.index(3) {
                0 => *data = None,
                1 => *data = Some("forged".into()),
                _ => return cx.withhold(),
            },
            _ => return cx.send(to, message),
        }
        cx.lie(to, message);
    }
}
