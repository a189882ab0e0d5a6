//! A member that sends messages for future views, far positions and invented subchannels, to use up memory.

use bytes::Bytes;
use prost::Message as _;
use spider_core::crypto::{Digest, Domain, encode};
use spider_core::node::Peer;
use spider_core::proto::{
    Batch, Certificate, Channel, CheckpointClaim, Chunk, Hello, Mark, Message, Move, Progress, StrongQuery,
};
use spider_core::proto::{Query, Request, Send, SendClaim, Share, Signed, SlotBatch, ViewChange};
use spider_core::proto::{channel, consensus, entry, message};
use spider_core::types::{Interval, Seq, SessionId};

use super::forgery::{consensus_of, vote_for};
use super::{Adversary, Context};
use crate::dice::ms;
use crate::world::Role;

const BURST: u64 = 10;

pub struct Flooder {
    payload_bytes: usize,
    left: u64,
    target: Option<Peer>,
    pace: Interval,
    /// The last that the wrapped replica used, so that some of the flood lands inside the windows.
    view: u64,
    seq: u64,
    group: u64,
}

impl Flooder {
    pub fn new(payload_bytes: usize, messages: u64) -> Self {
        Self { payload_bytes, left: messages, target: None, pace: Interval::new(ms(50)), view: 0, seq: 0, group: 1 }
    }

    pub fn at(self, target: Peer) -> Self {
        Self { target: Some(target), ..self }
    }

    /// A client's sessions must be born after it was added, or they are refused at once.
    pub fn after(self, seq: u64) -> Self {
        Self { seq, ..self }
    }

    fn invent(&self, cx: &mut Context<'_>) -> Message {
        // A new buffer each time, or the receivers would all share one.
        let mut payload = vec![0; self.payload_bytes];
        payload[..8].copy_from_slice(&cx.dice.any().to_le_bytes());
        let (digest, payload) = (Digest::of(&payload[..8]).to_bytes(), Bytes::from(payload));
        let reach = cx.dice.pick(&[16, 1 << 20]);
        let (round, position) = (self.view + cx.dice.within(0..reach), self.seq + cx.dice.within(0..reach));
        let view = round * cx.genesis.quorums().size() as u64 + u64::from(cx.index());
        let session =
            SessionId { client: cx.signer.public_key(), instance: view, nonce: position, birth: Seq(self.seq.max(1)) };
        let session = session.to_bytes();
        let request = |cx: &Context<'_>| {
            let (session, operations) = (session.clone(), vec![payload.clone()]);
            cx.signer.seal(Domain::Request, &Request { session, counter: 1, group: self.group, kind: 0, operations })
        };
        if cx.role == Role::Client {
            return match cx.dice.index(3) {
                0 => message::Kind::Request(request(cx)),
                1 => {
                    let query = Query { id: position, floor: u64::MAX, operations: vec![payload], ..Query::default() };
                    match view % 2 {
                        0 => message::Kind::Query(query),
                        _ => message::Kind::StrongQuery(StrongQuery { query: Some(query), instance: view }),
                    }
                }
                _ => message::Kind::Hello(Hello { instance: view, ..Hello::default() }),
            }
            .into();
        }
        let is_agreement = matches!(cx.role, Role::Agreement(_));
        match cx.dice.index(if is_agreement { 13 } else { 7 }) {
            0 => {
                let (group, era) = if is_agreement { (0, cx.genesis.era()) } else { (self.group, 0) };
                let body = encode(&CheckpointClaim { group, seq: position, digest, era, next: None });
                let signatures = vec![cx.signature(Domain::Checkpoint, &body)];
                message::Kind::Checkpoint(Certificate { body, signatures }).into()
            }
            1 => message::Kind::Chunk(Chunk { digest, data: Some(payload) }).into(),
            2 => message::Kind::Order(entry::Kind::Request(request(cx)).into()).into(),
            3..=6 if is_agreement => self.on_channel(cx, Bytes::new(), position, payload, digest),
            3..=6 => self.on_channel(cx, session.clone(), 1, encode(&request(cx)), digest),
            7 => {
                let entries = vec![entry::Kind::Request(Signed { body: payload, signature: digest }).into()];
                cx.proposal(view, position, encode(&Batch { time_ms: cx.now.wall_ms, entries })).into()
            }
            8 => cx.prepare(vote_for(view, position, &digest)).into(),
            9 => consensus::Kind::Commit(vote_for(view, position, &digest)).into(),
            10 => consensus::Kind::Decided(SlotBatch { seq: position, batch: payload }).into(),
            11 => consensus::Kind::FetchedBatch(SlotBatch { seq: position, batch: payload }).into(),
            _ => {
                let mut body = ViewChange { replica: cx.index(), view, ..ViewChange::default() }.encode_to_vec();
                // An unknown field, which a decoder skips.
                prost::encoding::bytes::encode(15, &payload, &mut body);
                let signature = cx.signer.sign(Domain::ViewChange, &body);
                consensus::Kind::ViewChange(Signed { body: body.into(), signature }).into()
            }
        }
    }

    fn on_channel(
        &self,
        cx: &mut Context<'_>,
        subchannel: Bytes,
        position: u64,
        message: Bytes,
        digest: Bytes,
    ) -> Message {
        let is_agreement = matches!(cx.role, Role::Agreement(_));
        let subchannel = if cx.dice.percent(25) { digest.clone() } else { subchannel };
        let kind = match cx.dice.index(8) {
            0 => channel::Kind::Skip(Mark { subchannel, position }),
            1 => channel::Kind::Move(Move { subchannel, start: position, next: position }),
            2 => channel::Kind::Progress(Progress { marks: vec![Mark { subchannel, position }] }),
            3 => {
                let claim = SendClaim { group: self.group, subchannel, position, digest };
                let domain = if is_agreement { Domain::CommitShare } else { Domain::RequestShare };
                let signature = cx.signer.sign(domain, &encode(&claim));
                let SendClaim { subchannel, digest, .. } = claim;
                channel::Kind::Share(Share { subchannel, position, digest, signature, retry: true })
            }
            _ => channel::Kind::Send(Send { subchannel, position, message, start: 1, ..Send::default() }),
        };
        let is_commit = is_agreement != matches!(kind, channel::Kind::Move(_));
        let channel = Channel { group: self.group, kind: Some(kind) };
        if is_commit { message::Kind::CommitChannel(channel) } else { message::Kind::RequestChannel(channel) }.into()
    }
}

impl Adversary for Flooder {
    fn relay(&mut self, cx: &mut Context<'_>, to: Peer, message: Message) {
        if let Some(consensus::Kind::Commit(vote)) = consensus_of(&message) {
            (self.view, self.seq) = (vote.view / cx.genesis.quorums().size() as u64, vote.seq);
        } else if let Some(message::Kind::RequestChannel(channel) | message::Kind::CommitChannel(channel)) =
            &message.kind
        {
            self.group = channel.group;
        }
        cx.send(to, message);
    }

    fn tick(&mut self, cx: &mut Context<'_>) {
        if !self.pace.fire(cx.now.monotonic) {
            return;
        }
        for _ in 0..BURST.min(self.left) {
            let Some(to) = self.target.or_else(|| cx.dice.pick_any(cx.peers)) else { return };
            let message = self.invent(cx);
            cx.lie(to, message);
            self.left -= 1;
        }
    }
}
