//! An adversary that has several behaviours, and changes which of them are at work when it sees its cue.

use std::time::Duration;

use spider_core::node::{Envelope, Peer};
use spider_core::proto::{Message, consensus, message};

use super::{Adversary, Context, Recruit, consensus_of};
use crate::dice::Dice;

/// What makes it change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cue {
    Never,
    /// After at most this many milliseconds.
    Time(u64),
    ViewChange,
    /// It becomes the leader, or is deposed.
    Office,
    Checkpoint,
    /// A peer turns to it in order to catch up.
    Straggler,
}

/// What accomplices can have in common.
#[derive(Clone, Debug)]
pub struct Repertoire {
    pub behaviours: Vec<(&'static str, Recruit)>,
    pub cue: Cue,
}

impl Repertoire {
    /// Half keep to one behaviour, because some attacks take a whole run to bear fruit.
    pub fn random(dice: &mut Dice, kinds: &[(&'static str, Recruit)], sees_views: bool) -> Self {
        let (count, mut left) = (dice.pick(&[1, 1, 1, 2, 3, 4]).min(kinds.len()), kinds.to_vec());
        let behaviours = (0..count).map(|_| left.swap_remove(dice.index(left.len()))).collect();
        let cues = [Cue::Time(300), Cue::Time(3000), Cue::Checkpoint, Cue::Straggler, Cue::ViewChange, Cue::Office];
        let cue = if count == 1 { Cue::Never } else { dice.pick(&cues[..if sees_views { 6 } else { 4 }]) };
        Self { behaviours, cue }
    }
}

struct Part {
    name: &'static str,
    behaviour: Box<dyn Adversary>,
    is_at_work: bool,
}

pub struct Mix {
    parts: Vec<Part>,
    cue: Cue,
    is_cued: bool,
    changes_at: Duration,
    /// The last that the wrapped replica reported, and its last checkpoint.
    view: u64,
    claim: bytes::Bytes,
}

impl Mix {
    pub fn new(repertoire: &Repertoire, dice: &mut Dice) -> Self {
        let Repertoire { behaviours, cue } = repertoire;
        let part = |&(name, recruit): &(_, Recruit)| Part { name, behaviour: recruit(dice), is_at_work: true };
        let parts = behaviours.iter().map(part).collect();
        let (is_cued, claim) = (*cue != Cue::Never, bytes::Bytes::new());
        Self { parts, cue: *cue, is_cued, changes_at: Duration::ZERO, view: 0, claim }
    }

    /// Any of its behaviours may be at work afterwards, or none.
    fn change(&mut self, cx: &mut Context<'_>) {
        self.parts.iter_mut().for_each(|part| part.is_at_work = cx.dice.percent(50));
        if let Cue::Time(longest) = self.cue {
            self.changes_at = cx.true_time + cx.dice.millis(1..longest);
        }
        let at_work: Vec<_> = self.parts.iter().filter(|part| part.is_at_work).map(|part| part.name).collect();
        tracing::debug!(?at_work, "the adversary changes");
        cx.tally.add(if matches!(self.cue, Cue::Time(_)) { "changes of behaviour" } else { "reactions" }, 1);
    }

    fn is_cue(&mut self, cx: &Context<'_>, sent: &Message) -> bool {
        match (self.cue, &sent.kind, consensus_of(sent)) {
            (Cue::ViewChange | Cue::Office, _, Some(consensus::Kind::Standing(standing))) => {
                let before = std::mem::replace(&mut self.view, standing.view);
                before != self.view && (self.cue == Cue::ViewChange || cx.leads(before) != cx.leads(self.view))
            }
            (Cue::Checkpoint, Some(message::Kind::Checkpoint(claim)), _) => {
                std::mem::replace(&mut self.claim, claim.body.clone()) != claim.body
            }
            (Cue::Straggler, Some(message::Kind::Chunk(_)), _) => true,
            (Cue::Straggler, _, Some(consensus::Kind::Decided(_) | consensus::Kind::FetchedBatch(_))) => true,
            _ => false,
        }
    }

    fn each(&mut self, cx: &mut Context<'_>, mut act: impl FnMut(&mut dyn Adversary, &mut Context<'_>)) {
        for part in self.parts.iter_mut().filter(|part| part.is_at_work) {
            let before = cx.attacks;
            act(part.behaviour.as_mut(), cx);
            if cx.attacks > before {
                cx.tally.add(part.name, cx.attacks - before);
            }
        }
    }
}

impl Adversary for Mix {
    fn admit(&mut self, cx: &mut Context<'_>, from: Peer, message: &Message) -> bool {
        let mut is_admitted = true;
        self.each(cx, |behaviour, cx| is_admitted &= behaviour.admit(cx, from, message));
        is_admitted
    }

    /// What one behaviour lets pass goes through the next. Its lies leave as they are.
    fn relay(&mut self, cx: &mut Context<'_>, to: Peer, message: Message) {
        self.is_cued |= self.is_cue(cx, &message);
        let earlier = cx.passed.len();
        cx.send(to, message);
        self.each(cx, |behaviour, cx| {
            for _ in earlier..cx.passed.len() {
                let Envelope { to, message } = cx.passed.remove(earlier);
                behaviour.relay(cx, to, message);
            }
        });
    }

    fn tick(&mut self, cx: &mut Context<'_>) {
        if std::mem::take(&mut self.is_cued) || (matches!(self.cue, Cue::Time(_)) && self.changes_at <= cx.true_time) {
            self.change(cx);
        }
        self.each(cx, |behaviour, cx| behaviour.tick(cx));
    }
}
