//! A sender that abuses the ways in which a payload travels only once.

use bytes::Bytes;
use spider_core::crypto::Digest;
use spider_core::node::Peer;
use spider_core::proto::{Consensus, Execute, Message, Send, Voucher, channel, consensus, message, step};

use super::forgery::{channel_mut, edited};
use super::{Adversary, Context};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FalseCarrier {
    /// It vouches for everything, and hands over nothing, even when it is asked.
    Withholds,
    /// Its vouchers, its abridged proposals and the digests of its answers name something else.
    WrongDigests,
    /// It hands over another batch of the same length.
    Swaps,
}

fn flip_a_bit(execute: &mut Execute) {
    for step in &mut execute.steps {
        if let Some(step::Kind::Run(request)) = &mut step.kind
            && let Some(operation) = request.operations.first_mut()
        {
            let mut bytes = operation.to_vec();
            bytes.last_mut().into_iter().for_each(|last| *last ^= 1);
            *operation = bytes.into();
        }
    }
}

impl FalseCarrier {
    fn tamper(self, send: &mut Send, is_commit: bool) {
        match (self, &mut send.voucher) {
            (Self::Withholds, None) => {
                let message = std::mem::take(&mut send.message);
                send.voucher =
                    Some(Voucher { digest: Digest::of_payload(&message).to_bytes(), length: message.len() as u64 });
            }
            (Self::WrongDigests, Some(voucher)) => falsify(&mut voucher.digest),
            (Self::Swaps, None) if is_commit => send.message = edited(&send.message, flip_a_bit),
            _ => {}
        }
    }
}

fn falsify(digest: &mut Bytes) {
    if !digest.is_empty() {
        *digest = Digest::of(digest).to_bytes();
    }
}

impl Adversary for FalseCarrier {
    fn relay(&mut self, cx: &mut Context<'_>, to: Peer, honest: Message) {
        let (mut message, is_commit) = (honest.clone(), matches!(honest.kind, Some(message::Kind::CommitChannel(_))));
        if let Some(channel::Kind::Send(send)) = channel_mut(&mut message) {
            self.tamper(send, is_commit);
        }
        match (*self, &mut message.kind) {
            (
                Self::Withholds,
                Some(message::Kind::Consensus(Consensus { kind: Some(consensus::Kind::FetchedBatch(_)) })),
            ) => {
                return cx.withhold();
            }
            (Self::Withholds, Some(message::Kind::Answer(answer))) if answer.digest.is_empty() => return cx.withhold(),
            (Self::WrongDigests, Some(message::Kind::Answer(answer))) => falsify(&mut answer.digest),
            (
                Self::WrongDigests,
                Some(message::Kind::Consensus(Consensus { kind: Some(consensus::Kind::Proposal(proposal)) })),
            ) => {
                falsify(&mut proposal.digest);
            }
            _ => {}
        }
        if message == honest { cx.send(to, message) } else { cx.lie(to, message) }
    }
}
