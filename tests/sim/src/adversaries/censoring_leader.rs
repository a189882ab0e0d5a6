//! A leader that keeps up its heartbeat and orders nothing else.

use spider_core::node::Peer;
use spider_core::proto::Message;
use spider_core::proto::message::Kind;

use super::{Adversary, Context};

pub struct CensoringLeader;

impl Adversary for CensoringLeader {
    fn admit(&mut self, cx: &mut Context<'_>, _from: Peer, message: &Message) -> bool {
        let is_work = matches!(message.kind, Some(Kind::RequestChannel(_) | Kind::Request(_) | Kind::Order(_)));
        if is_work {
            cx.withhold();
        }
        !is_work
    }
}
