//! A fuzzer with a valid key: beside each real message, it may send a copy with one field broken and signed again.

use prost::Message as _;
use prost::encoding::{WireType, decode_key, decode_varint, encode_key, encode_varint};
use spider_core::crypto::{Domain, encode};
use spider_core::node::Peer;
use spider_core::proto::{Consensus, Message, SendClaim, Signed, channel, consensus, message};

use super::{Adversary, Context};
use crate::dice::Dice;

pub struct Garbler {
    pub percent: u64,
}

#[derive(Clone)]
enum Value {
    Number(u64),
    Bytes(Vec<u8>),
}

/// The fields of a protobuf message, if these bytes are one.
fn parse(mut bytes: &[u8]) -> Option<Vec<(u32, Value)>> {
    let mut fields = Vec::new();
    while !bytes.is_empty() {
        let (tag, wire_type) = decode_key(&mut bytes).ok()?;
        let number = decode_varint(&mut bytes).ok()?;
        fields.push(match wire_type {
            WireType::Varint => (tag, Value::Number(number)),
            WireType::LengthDelimited => {
                (tag, Value::Bytes(bytes.split_off(..usize::try_from(number).ok()?)?.to_vec()))
            }
            _ => return None,
        });
    }
    Some(fields).filter(|fields| !fields.is_empty())
}

fn garble(dice: &mut Dice, bytes: &[u8]) -> Vec<u8> {
    let Some(mut fields) = parse(bytes) else {
        let mut bytes = bytes.to_vec();
        match dice.index(bytes.len() + 2) {
            place if place < bytes.len() && dice.percent(70) => bytes[place] ^= dice.pick(&[1, 0x80, 0xff]),
            length => bytes.resize(length, 0xff),
        }
        return bytes;
    };
    let place = dice.index(fields.len());
    match (dice.index(20), &mut fields[place]) {
        (0, _) => drop(fields.remove(place)),
        (1, _) => fields.extend_from_within(place..=place),
        (2, (tag, _)) => *tag = dice.within(1..20) as u32,
        (3, _) => fields.push((dice.within(1..6) as u32, Value::Number(dice.pick(&[1, u64::MAX])))),
        (_, (_, Value::Bytes(inner))) => *inner = garble(dice, inner),
        (_, (_, Value::Number(n))) => {
            *n = dice.pick(&[0, n.wrapping_sub(1), n.wrapping_add(1), u32::MAX.into(), u64::MAX - 1, u64::MAX]);
        }
    }
    let mut garbled = Vec::new();
    for (tag, value) in fields {
        let (wire_type, number, payload) = match value {
            Value::Number(number) => (WireType::Varint, number, Vec::new()),
            Value::Bytes(inner) => (WireType::LengthDelimited, inner.len() as u64, inner),
        };
        encode_key(tag, wire_type, &mut garbled);
        encode_varint(number, &mut garbled);
        garbled.extend(payload);
    }
    garbled
}

/// Without this, hardly anything would get past the signature checks.
fn sign_again(cx: &Context<'_>, message: &mut Message) {
    let seal = |domain, signed: &mut Signed| signed.signature = cx.signer.sign(domain, &signed.body);
    let is_commit = matches!(message.kind, Some(message::Kind::CommitChannel(_)));
    match &mut message.kind {
        Some(message::Kind::Consensus(Consensus { kind: Some(kind) })) => match kind {
            consensus::Kind::Proposal(old) => *kind = cx.proposal(old.view, old.seq, old.batch.clone()),
            consensus::Kind::Prepare(old) => *kind = cx.prepare(old.vote.clone().unwrap_or_default()),
            consensus::Kind::ViewChange(signed) => seal(Domain::ViewChange, signed),
            consensus::Kind::NewView(signed) => seal(Domain::NewView, signed),
            _ => {}
        },
        Some(message::Kind::RequestChannel(channel) | message::Kind::CommitChannel(channel)) => {
            if let Some(channel::Kind::Share(share)) = &mut channel.kind {
                let (subchannel, digest) = (share.subchannel.clone(), share.digest.clone());
                let claim = SendClaim { group: channel.group, subchannel, position: share.position, digest };
                let domain = if is_commit { Domain::CommitShare } else { Domain::RequestShare };
                share.signature = cx.signer.sign(domain, &encode(&claim));
            }
        }
        Some(message::Kind::Request(signed)) => seal(Domain::Request, signed),
        Some(message::Kind::Checkpoint(claim)) => {
            claim.signatures = vec![cx.signature(Domain::Checkpoint, &claim.body)]
        }
        Some(message::Kind::Directory(copy)) => copy.signatures = vec![cx.signature(Domain::Directory, &copy.body)],
        _ => {}
    }
}

impl Adversary for Garbler {
    fn relay(&mut self, cx: &mut Context<'_>, to: Peer, message: Message) {
        if cx.dice.percent(self.percent)
            && let Ok(mut garbled) = Message::decode(garble(cx.dice, &message.encode_to_vec()).as_slice())
        {
            if cx.dice.percent(80) {
                sign_again(cx, &mut garbled);
            }
            let receiver = if cx.dice.percent(10) { cx.dice.pick_any(cx.peers).unwrap_or(to) } else { to };
            cx.lie(receiver, garbled);
        }
        cx.send(to, message);
    }
}
