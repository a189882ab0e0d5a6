//! A member whose words are meant to outlast its era. It leaves forged batches with the groups ahead of time, for a
//! liar of the next era to second, and once it has retired it goes on speaking to whoever still listens.

use std::collections::{BTreeMap, VecDeque};

use spider_core::crypto::{Digest, Domain, encode};
use spider_core::node::Peer;
use spider_core::proto::message::Kind;
use spider_core::proto::{Chain, Channel, CheckpointClaim, Era, Execute, Message, Send, channel};
use spider_core::types::Interval;

use super::{Adversary, Context};
use crate::dice::ms;

const REMEMBERED: usize = 64;
/// How many positions it forges beyond the last true one.
const LEAD: u64 = 8;

pub struct Revenant {
    said: VecDeque<(Peer, Message)>,
    /// The last that it has forged for each receiver, by era.
    forged: BTreeMap<Peer, (u64, u64)>,
    pace: Interval,
}

impl Default for Revenant {
    fn default() -> Self {
        Self { said: VecDeque::new(), forged: BTreeMap::new(), pace: Interval::new(ms(100)) }
    }
}

impl Revenant {
    fn forge_ahead(&mut self, cx: &mut Context<'_>, to: Peer, group: u64, send: &Send) {
        let era = cx.genesis.era();
        let (last_era, last) = self.forged.insert(to, (era, send.position + LEAD)).unwrap_or_default();
        for position in send.position.max(if last_era == era { last } else { 0 }) + 1..=send.position + LEAD {
            let message = encode(&Execute { seq: position, checkpoint: true, level: 2, ..Execute::default() });
            let kind = Some(channel::Kind::Send(Send {
                position,
                message,
                signatures: Vec::new(),
                voucher: None,
                ..send.clone()
            }));
            cx.lie(to, Kind::CommitChannel(Channel { group, kind }));
        }
    }
}

/// Another end of the last era that it served in, after which the same members go on.
fn rival_handover(cx: &mut Context<'_>) -> Option<Kind> {
    let served = cx.genesis.at(cx.genesis.last_era_of(&cx.signer.public_key())?)?;
    let (era, seq) = (served.era(), served.definition().first_seq + 1000);
    let next = Some(Era { number: era + 1, first_seq: seq + 1, ..served.definition().clone() });
    let body = encode(&CheckpointClaim { group: 0, seq, digest: Digest::of(b"rival").to_bytes(), era, next });
    Some(Kind::Chain(Chain { handovers: vec![cx.false_certificate(Domain::Checkpoint, body)], checkpoint: None }))
}

impl Adversary for Revenant {
    fn relay(&mut self, cx: &mut Context<'_>, to: Peer, message: Message) {
        match &message.kind {
            Some(Kind::CommitChannel(Channel { group, kind: Some(channel::Kind::Send(send)) })) => {
                self.forge_ahead(cx, to, *group, send);
            }
            // Those who have slept must not learn of the change from it.
            Some(Kind::Chain(_)) => return cx.withhold(),
            _ => {}
        }
        if !matches!(message.kind, Some(Kind::Chunk(_))) && cx.genesis.index_of(&cx.signer.public_key()).is_some() {
            self.said.truncate(REMEMBERED - 1);
            self.said.push_front((to, message.clone()));
        }
        cx.send(to, message);
    }

    fn tick(&mut self, cx: &mut Context<'_>) {
        let Some(listener) = cx.dice.pick_any(cx.peers).filter(|_| self.pace.fire(cx.now.monotonic)) else { return };
        rival_handover(cx).into_iter().for_each(|rival| cx.lie(listener, rival));
        for (to, message) in self.said.iter().filter(|(_, message)| message.era < cx.genesis.era()).take(8) {
            let era = cx.dice.pick(&[message.era, cx.genesis.era()]);
            cx.delay(ms(0), *to, Message { era, ..message.clone() });
            cx.tally.add("words of an ended era", 1);
        }
    }
}
