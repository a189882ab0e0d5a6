//! A leader that keeps just inside one of the timeouts.

use std::time::Duration;

use spider_core::node::Peer;
use spider_core::proto::Message;
use spider_core::proto::consensus::Kind;

use super::{Adversary, CensoringLeader, Context, consensus_of};
use crate::dice::ms;

/// Followers show a waiting request to the leader again within this many hundredths of a timeout.
const OPEN_PERCENT: u64 = 40;

#[derive(Clone, Copy, Debug)]
pub enum Delay {
    /// Requests wait for this many hundredths of a timeout, while empty batches go on.
    Requests(u64),
    /// Every proposal and every new view leaves this many hundredths of a timeout late.
    Proposals(u64),
}

pub struct Dawdler {
    delay: Delay,
    holding_since: Option<Duration>,
}

impl Dawdler {
    pub fn new(delay: Delay) -> Self {
        Self { delay, holding_since: None }
    }
}

fn share(cx: &Context<'_>, percent: u64) -> Duration {
    ms(cx.genesis.parameters().view_timeout_ms * percent / 100)
}

impl Adversary for Dawdler {
    fn admit(&mut self, cx: &mut Context<'_>, from: Peer, message: &Message) -> bool {
        let Delay::Requests(percent) = self.delay else { return true };
        let (now, hold) = (cx.true_time, share(cx, percent));
        self.holding_since.take_if(|since| *since + hold + share(cx, OPEN_PERCENT) <= now);
        if self.holding_since.is_some_and(|since| since + hold <= now) || CensoringLeader.admit(cx, from, message) {
            return true;
        }
        self.holding_since.get_or_insert(now);
        false
    }

    fn relay(&mut self, cx: &mut Context<'_>, to: Peer, message: Message) {
        match (self.delay, consensus_of(&message)) {
            (Delay::Proposals(percent), Some(Kind::Proposal(_) | Kind::NewView(_))) => {
                cx.delay(share(cx, percent), to, message);
            }
            (Delay::Requests(_), Some(Kind::Proposal(proposal))) if !super::batch_of(proposal).entries.is_empty() => {
                self.holding_since = None;
                cx.send(to, message);
            }
            _ => cx.send(to, message),
        }
    }
}
