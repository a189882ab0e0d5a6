//! A sender that changes what it puts on a channel.

use bytes::Bytes;
use spider_core::crypto::Digest;
use spider_core::node::Peer;
use spider_core::proto::{Execute, Message, Request, Signed, channel, message, step};

use super::forgery::{channel_mut, edited};
use super::{Adversary, Context};

pub struct ForgedSends;

fn run_twice(execute: &mut Execute) {
    let runs = execute.steps.iter().filter(|step| matches!(step.kind, Some(step::Kind::Run(_))));
    let mut again: Vec<_> = runs.cloned().collect();
    for step in &mut again {
        if let Some(step::Kind::Run(request)) = &mut step.kind {
            request.counter += 1;
        }
    }
    execute.steps.extend(again);
    execute.time_ms += 1;
}

fn repeat_operations(signed: &mut Signed) {
    signed.body = edited(&signed.body, |request: &mut Request| request.operations.extend_from_within(..));
}

impl Adversary for ForgedSends {
    fn relay(&mut self, cx: &mut Context<'_>, to: Peer, mut message: Message) {
        let is_commit = matches!(message.kind, Some(message::Kind::CommitChannel(_)));
        let forge = |bytes: &Bytes| if is_commit { edited(bytes, run_twice) } else { edited(bytes, repeat_operations) };
        match channel_mut(&mut message) {
            Some(channel::Kind::Send(send)) => (send.message, send.voucher) = (forge(&send.message), None),
            Some(channel::Kind::Share(share)) => share.digest = Digest::of(&share.digest).to_bytes(),
            _ => return cx.send(to, message),
        }
        // Twice, in case copies are not counted by key.
        cx.lie(to, message.clone());
        cx.lie(to, message);
    }
}
