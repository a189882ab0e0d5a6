//! One identity that runs twice, each copy with a disk of its own. Each peer talks to one of them, and the sides shift.

use std::collections::BTreeSet;

use spider_core::node::{Envelope, Peer, Replica};
use spider_core::proto::Message;

use super::forgery::shared_choice;
use super::{Adversary, Context};
use crate::world::open_unobserved;

const SHIFT_MS: u64 = 1500;

#[derive(Default)]
pub struct Twins {
    second: Option<Box<dyn Replica>>,
    connected: BTreeSet<Peer>,
}

/// Whether the peer hears the first and the second copy. Some peers hear both.
fn audience(cx: &Context<'_>, peer: Peer) -> [bool; 2] {
    let (Peer::Replica(key) | Peer::Client { key, .. }) = peer;
    [[true, false], [false, true], [true, true]][(shared_choice((key, cx.now.wall_ms / SHIFT_MS)) % 3) as usize]
}

impl Twins {
    fn second(&mut self, cx: &mut Context<'_>) -> &mut dyn Replica {
        let second = self.second.get_or_insert_with(|| {
            self.connected.clear();
            open_unobserved(cx.genesis, cx.signer.clone(), cx.role, cx.dice.any(), second_clock(cx))
        });
        let peers: BTreeSet<Peer> = cx.peers.iter().copied().collect();
        self.connected.difference(&peers).for_each(|&peer| second.disconnected(second_clock(cx), peer));
        peers.difference(&self.connected).for_each(|&peer| second.connected(second_clock(cx), peer));
        self.connected = peers;
        second.as_mut()
    }
}

/// The second copy outlives restarts of the first, and with them the machine's monotonic clock.
fn second_clock(cx: &Context<'_>) -> spider_core::types::Now {
    spider_core::types::Now { monotonic: cx.true_time, ..cx.now }
}

impl Adversary for Twins {
    fn admit(&mut self, cx: &mut Context<'_>, from: Peer, message: &Message) -> bool {
        let [first, second] = audience(cx, from);
        if second && self.second(cx).handle(second_clock(cx), from, message.clone()).is_err() {
            self.second = None;
        }
        first
    }

    fn relay(&mut self, cx: &mut Context<'_>, to: Peer, message: Message) {
        if audience(cx, to)[0] {
            cx.send(to, message);
        }
    }

    fn tick(&mut self, cx: &mut Context<'_>) {
        let Ok(envelopes) = self.second(cx).flush(second_clock(cx)) else { return self.second = None };
        for Envelope { to, message } in envelopes {
            if audience(cx, to)[1] {
                cx.lie(to, message);
            }
        }
    }
}
