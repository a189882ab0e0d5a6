//! A sender that reports progress and never hands over a message.

use spider_core::node::Peer;
use spider_core::proto::Message;
use spider_core::proto::channel::Kind;

use super::{Adversary, Context, channel_of};

pub struct SilentCollector;

impl Adversary for SilentCollector {
    fn relay(&mut self, cx: &mut Context<'_>, to: Peer, message: Message) {
        match channel_of(&message) {
            Some(Kind::Send(_)) => cx.withhold(),
            _ => cx.send(to, message),
        }
    }
}
