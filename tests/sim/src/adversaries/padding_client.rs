//! A client that pads its requests with a field which decoding drops, so that they weigh less than they cost.

use prost::encoding::bytes::encode;
use spider_core::crypto::Domain;
use spider_core::node::Peer;
use spider_core::proto::message::Kind;
use spider_core::proto::{Message, Signed};

use super::{Adversary, Context};

const UNKNOWN_FIELD: u32 = 1000;

pub struct PaddingClient {
    pub bytes: usize,
}

impl Adversary for PaddingClient {
    fn relay(&mut self, cx: &mut Context<'_>, to: Peer, message: Message) {
        let Some(Kind::Request(request)) = &message.kind else { return cx.send(to, message) };
        let mut body = request.body.to_vec();
        encode(UNKNOWN_FIELD, &vec![0u8; self.bytes], &mut body);
        let signature = cx.signer.sign(Domain::Request, &body);
        cx.lie(to, Kind::Request(Signed { body: body.into(), signature }));
    }
}
