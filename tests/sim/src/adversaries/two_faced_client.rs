//! A client that signs a different request for each replica under one counter.

use prost::Message as _;
use spider_core::crypto::Domain;
use spider_core::node::Peer;
use spider_core::proto::message::Kind;
use spider_core::proto::{Message, Request};

use super::{Adversary, Context};

pub struct TwoFacedClient;

impl Adversary for TwoFacedClient {
    fn relay(&mut self, cx: &mut Context<'_>, to: Peer, message: Message) {
        let Some(Kind::Request(signed)) = &message.kind else { return cx.send(to, message) };
        let mut request = Request::decode(signed.body.clone()).unwrap_or_default();
        match cx.dice.index(6) {
            0 => request.operations.extend_from_within(..),
            1 => request.kind ^= 1,
            2 => request.group += 1,
            3 => request.counter += 1,
            4 => return cx.withhold(),
            _ => return cx.send(to, message),
        }
        cx.lie(to, Kind::Request(cx.signer.seal(Domain::Request, &request)));
    }
}
