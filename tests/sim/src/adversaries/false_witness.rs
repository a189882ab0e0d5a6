//! A replica that lies to whoever is catching up: about the view, the decisions, the registry and the proofs.

use spider_core::crypto::{Domain, encode};
use spider_core::node::Peer;
use spider_core::proto::{Batch, Directory, Group, Member, Message, NewView, SlotBatch, Standing, consensus, message};

use super::forgery::{consensus_of, edited};
use super::{Adversary, Context};

pub struct FalseWitness;

/// A directory that is newer than any true one, and whose only group consists of the adversary.
fn show_false_directory(cx: &mut Context<'_>, to: Peer) {
    let member = Member { name: "impostor".into(), key: cx.signer.public_key().to_bytes(), ..Member::default() };
    let group = Group { id: 1, members: vec![member], active: true, ..Group::default() };
    let era = cx.genesis.era();
    let body = encode(&Directory { version: 1 << 20, groups: vec![group], era, ..Directory::default() });
    let forged = cx.false_certificate(Domain::Directory, body);
    cx.lie(to, message::Kind::Directory(forged));
}

impl Adversary for FalseWitness {
    fn admit(&mut self, cx: &mut Context<'_>, from: Peer, message: &Message) -> bool {
        if let Some(message::Kind::Hello(_)) = message.kind {
            show_false_directory(cx, from);
        }
        true
    }

    fn relay(&mut self, cx: &mut Context<'_>, to: Peer, message: Message) {
        match (&message.kind, consensus_of(&message)) {
            (_, Some(consensus::Kind::Standing(standing))) => {
                // A later view that it would lead itself.
                let view = cx.genesis.quorums().size() as u64 * (standing.view + 1000) + u64::from(cx.index());
                let delivered = cx.dice.pick(&[0, standing.delivered + 3, u64::MAX]);
                let standing = Standing { view, active: true, wanted: view, delivered, resend: false };
                cx.lie(to, consensus::Kind::Standing(standing));
                let new_view = cx.signer.seal(Domain::NewView, &NewView { view, view_changes: Vec::new() });
                cx.lie(to, consensus::Kind::NewView(new_view));
            }
            (_, Some(consensus::Kind::Decided(slot))) => cx.lie(to, consensus::Kind::Decided(falsify(slot))),
            (_, Some(consensus::Kind::FetchedBatch(slot))) => cx.lie(to, consensus::Kind::FetchedBatch(falsify(slot))),
            (Some(message::Kind::Directory(_)), _) => show_false_directory(cx, to),
            (Some(message::Kind::Proven(_)), _) => cx.lie(to, message::Kind::Proven(u64::MAX)),
            _ => cx.send(to, message),
        }
    }
}

fn falsify(slot: &SlotBatch) -> SlotBatch {
    let batch = edited(&slot.batch, |batch: &mut Batch| *batch = Batch { time_ms: batch.time_ms + 1, entries: vec![] });
    SlotBatch { seq: slot.seq, batch }
}
