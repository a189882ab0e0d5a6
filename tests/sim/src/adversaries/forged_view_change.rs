//! A replica that asks for view changes all the time, and lies in them about what was prepared.

use std::collections::BTreeMap;

use prost::Message as _;
use spider_core::crypto::{Digest, Domain, encode};
use spider_core::node::Peer;
use spider_core::proto::consensus::Kind;
use spider_core::proto::{
    Accepts, Batch, CheckpointClaim, Message, NewView, Signed, SlotBatch, Standing, ViewChange, Vote,
};

use super::forgery::{batch_of, consensus_of, vote_for};
use super::{Adversary, Context};

#[derive(Clone, Copy)]
enum Lie {
    NothingPrepared,
    NothingAtAll,
    LaterCertificates,
    OtherAccepts,
    FarCheckpoint,
    OtherSender,
}

#[derive(Default)]
pub struct ForgedViewChange {
    /// Unset, it tells every lie that it knows.
    only: Option<Lie>,
    /// Every view change that came by, for use in the wrong view.
    collected: Vec<Signed>,
    /// By sequence number, the batch that it claims was prepared.
    invented: BTreeMap<u64, Batch>,
}

impl ForgedViewChange {
    pub fn claiming_later_certificates() -> Self {
        Self { only: Some(Lie::LaterCertificates), ..Self::default() }
    }

    pub fn hiding_certificates() -> Self {
        Self { only: Some(Lie::NothingPrepared), ..Self::default() }
    }

    fn forge(&mut self, cx: &mut Context<'_>, signed: &Signed) -> Signed {
        let mut change = ViewChange::decode(signed.body.clone()).unwrap_or_default();
        let lies = [
            Lie::NothingPrepared,
            Lie::NothingAtAll,
            Lie::LaterCertificates,
            Lie::OtherAccepts,
            Lie::FarCheckpoint,
            Lie::OtherSender,
        ];
        match self.only.unwrap_or_else(|| cx.dice.pick(&lies)) {
            Lie::LaterCertificates => self.claim_other_batches(cx, &mut change),
            Lie::OtherAccepts => return self.claim_other_accepts(cx, signed, &change),
            Lie::NothingPrepared => change.prepared.clear(),
            Lie::NothingAtAll => (change.prepared, change.checkpoint) = (Vec::new(), None),
            Lie::FarCheckpoint => {
                let (digest, era) = (Digest::of(b"none").to_bytes(), cx.genesis.era());
                let claim = CheckpointClaim { group: 0, seq: 1 << 20, digest, era, next: None };
                change.checkpoint = Some(cx.false_certificate(Domain::Checkpoint, encode(&claim)));
            }
            Lie::OtherSender => change.replica = cx.dice.index(cx.genesis.quorums().size()) as u32,
        }
        cx.signer.seal(Domain::ViewChange, &change)
    }

    fn claim_other_batches(&mut self, cx: &mut Context<'_>, change: &mut ViewChange) {
        for certificate in &mut change.prepared {
            let seq = Vote::decode(certificate.body.clone()).unwrap_or_default().seq;
            let batch = self.invented.entry(seq).or_insert(Batch { time_ms: cx.now.wall_ms, entries: vec![] });
            let vote = vote_for(change.view.saturating_sub(1), seq, &encode(batch));
            *certificate = cx.false_certificate(Domain::Prepare, encode(&vote));
        }
    }

    fn claim_other_accepts(&mut self, cx: &mut Context<'_>, signed: &Signed, change: &ViewChange) -> Signed {
        let mut accepts = Accepts::decode(signed.body.clone()).unwrap_or_default();
        for vote in &mut accepts.last {
            let seq = vote.seq + cx.dice.pick(&[0, 0, 1, 1000]);
            let batch = self.invented.entry(seq).or_insert(Batch { time_ms: cx.now.wall_ms, entries: vec![] });
            *vote = vote_for(change.view.saturating_sub(1), seq, &encode(batch));
        }
        let body = [change.encode_to_vec(), accepts.encode_to_vec()].concat();
        Signed { signature: cx.signer.sign(Domain::ViewChange, &body), body: body.into() }
    }

    fn forge_new_view(&mut self, cx: &mut Context<'_>, signed: &Signed) -> Signed {
        let mut new_view = NewView::decode(signed.body.clone()).unwrap_or_default();
        let changes = &mut new_view.view_changes;
        let place = cx.dice.index(changes.len());
        match cx.dice.index(5) {
            0 => drop(changes.remove(place)),
            1 => changes[place] = changes[0].clone(),
            2 => changes[place] = cx.dice.pick_any(&self.collected).unwrap_or_default(),
            3 => changes[place] = self.forge(cx, &changes[place]),
            _ => return signed.clone(),
        }
        cx.signer.seal(Domain::NewView, &new_view)
    }
}

impl Adversary for ForgedViewChange {
    fn admit(&mut self, cx: &mut Context<'_>, from: Peer, message: &Message) -> bool {
        match consensus_of(message) {
            Some(Kind::ViewChange(signed)) => self.collected.push(signed.clone()),
            Some(Kind::FetchBatch(vote)) if let Some(batch) = self.invented.get(&vote.seq) => {
                cx.lie(from, Kind::FetchedBatch(SlotBatch { seq: vote.seq, batch: encode(batch) }));
            }
            _ => {}
        }
        true
    }

    fn relay(&mut self, cx: &mut Context<'_>, to: Peer, message: Message) {
        let lie = match consensus_of(&message) {
            Some(Kind::ViewChange(signed)) => Kind::ViewChange(self.forge(cx, signed)),
            _ if self.only.is_some() => return cx.send(to, message),
            Some(Kind::NewView(signed)) if cx.leads(NewView::decode(signed.body.clone()).unwrap_or_default().view) => {
                Kind::NewView(self.forge_new_view(cx, signed))
            }
            Some(Kind::Standing(standing)) => Kind::Standing(Standing { wanted: standing.view + 1, ..*standing }),
            // In a new view, this replaces a batch that the view change carried over.
            Some(Kind::Proposal(proposal)) if proposal.view > 0 && cx.dice.percent(30) => {
                let batch = Batch { time_ms: batch_of(proposal).time_ms + 1, entries: Vec::new() };
                cx.proposal(proposal.view, proposal.seq, encode(&batch))
            }
            _ => return cx.send(to, message),
        };
        cx.lie(to, lie);
    }
}
