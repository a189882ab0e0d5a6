//! Faulty replicas and clients. Each wraps a real one, and rewrites, withholds or invents messages with its key.

mod boasting_leader;
mod censoring_leader;
mod dawdler;
mod equivocating_leader;
mod excluding_leader;
mod false_carrier;
mod false_witness;
mod flooder;
mod forged_checkpoint;
mod forged_sends;
mod forged_view_change;
mod forgery;
mod garbler;
mod lying_window_moves;
mod mix;
mod padding_client;
mod partial_accept;
mod rejoiner;
mod replaying_leader;
mod revenant;
mod rotating_censor;
mod silent_collector;
mod slow_clock;
mod slow_leader;
mod stale_reads;
mod time_warping_leader;
mod twins;
mod two_faced_client;
mod wrong_replies;

use std::time::Duration;

pub use boasting_leader::BoastingLeader;
pub use censoring_leader::CensoringLeader;
pub use dawdler::{Dawdler, Delay};
pub use equivocating_leader::{EquivocatingLeader, Field};
pub use excluding_leader::ExcludingLeader;
pub use false_carrier::FalseCarrier;
pub use false_witness::FalseWitness;
pub use flooder::Flooder;
pub use forged_checkpoint::ForgedCheckpoint;
pub use forged_sends::ForgedSends;
pub use forged_view_change::ForgedViewChange;
pub use forgery::{batch_of, channel_of, consensus_of};
pub use garbler::Garbler;
pub use lying_window_moves::LyingWindowMoves;
pub use mix::{Cue, Mix, Repertoire};
pub use padding_client::PaddingClient;
pub use partial_accept::PartialAccept;
pub use rejoiner::Rejoiner;
pub use replaying_leader::ReplayingLeader;
pub use revenant::Revenant;
pub use rotating_censor::RotatingCensor;
pub use silent_collector::SilentCollector;
pub use slow_clock::SlowClock;
pub use slow_leader::SlowLeader;
use spider_core::crypto::{PublicKey, Signer};
use spider_core::genesis::Genesis;
use spider_core::node::{Envelope, Peer};
use spider_core::proto::Message;
use spider_core::types::Now;
pub use stale_reads::StaleReads;
pub use time_warping_leader::TimeWarpingLeader;
pub use twins::Twins;
pub use two_faced_client::TwoFacedClient;
pub use wrong_replies::WrongReplies;

use crate::dice::Dice;
use crate::tally::Tally;
use crate::world::Role;

pub trait Adversary {
    /// Sees a message before the wrapped process does. Returns whether that gets it.
    fn admit(&mut self, _cx: &mut Context<'_>, _from: Peer, _message: &Message) -> bool {
        true
    }

    /// Gets a message that the wrapped process wants to send.
    fn relay(&mut self, cx: &mut Context<'_>, to: Peer, message: Message) {
        cx.send(to, message);
    }

    /// Runs after every flush of the wrapped process.
    fn tick(&mut self, _cx: &mut Context<'_>) {}
}

/// All that an adversary knows and can do.
pub struct Context<'a> {
    pub now: Now,
    pub true_time: Duration,
    pub dice: &'a mut Dice,
    /// As of the newest era that the wrapped process knows. The signer and the role are that era's too.
    pub genesis: &'a Genesis,
    pub signer: &'a Signer,
    pub role: Role,
    /// The open connections.
    pub peers: &'a [Peer],
    /// The keys of all faulty nodes, which collude.
    pub accomplices: &'a [PublicKey],
    pub(crate) passed: Vec<Envelope>,
    /// Each with its delay.
    pub(crate) lies: Vec<(Duration, Envelope)>,
    pub(crate) tally: &'a mut Tally,
    pub(crate) attacks: u64,
}

impl Context<'_> {
    pub fn send(&mut self, to: Peer, message: Message) {
        self.passed.push(Envelope { to, message });
    }

    /// Sends what a correct node would not, and counts it as an attack.
    pub fn lie(&mut self, to: Peer, message: impl Into<Message>) {
        self.delay(Duration::ZERO, to, Message { era: self.genesis.era(), ..message.into() });
    }

    pub fn delay(&mut self, delay: Duration, to: Peer, message: Message) {
        self.attacks += 1;
        self.lies.push((delay, Envelope { to, message }));
    }

    /// Counts a message that was kept back as an attack.
    pub fn withhold(&mut self) {
        self.attacks += 1;
    }
}

/// Makes an adversary with settings of the dice's choice.
pub type Recruit = fn(&mut Dice) -> Box<dyn Adversary>;

pub const AGAINST_AGREEMENT: &[(&str, Recruit)] = &[
    ("equivocating leader", |dice| {
        Box::new(EquivocatingLeader::new(dice.pick(&[Field::Request, Field::Request, Field::View, Field::Seq])))
    }),
    ("boasting leader", |_| Box::<BoastingLeader>::default()),
    ("censoring leader", |_| Box::new(CensoringLeader)),
    ("rotating censor", |_| Box::<RotatingCensor>::default()),
    ("rejoiner", |_| Box::<Rejoiner>::default()),
    ("dawdler", |dice| {
        Box::new(Dawdler::new(dice.pick(&[
            Delay::Requests(450),
            Delay::Requests(90),
            Delay::Proposals(90),
            Delay::Proposals(20),
        ])))
    }),
    ("slow clock", |dice| Box::new(SlowClock::new(dice.pick(&[0, 30, 55])))),
    ("excluding leader", |dice| Box::new(ExcludingLeader { victim: dice.pick(&[2, 3]) })),
    ("slow leader", |dice| Box::new(SlowLeader { percent_of_timeout: dice.within(10..150) })),
    ("replaying leader", |_| Box::<ReplayingLeader>::default()),
    ("time-warping leader", |dice| Box::new(TimeWarpingLeader { percent_of_bound: dice.pick(&[45, 95, 100_000]) })),
    ("partial accept", |_| Box::new(PartialAccept)),
    ("revenant", |_| Box::<Revenant>::default()),
    ("forged view change", |_| Box::<ForgedViewChange>::default()),
];

pub const AGAINST_ANY_GROUP: &[(&str, Recruit)] = &[
    ("twins", |_| Box::<Twins>::default()),
    ("wrong replies", |_| Box::new(WrongReplies)),
    ("false witness", |_| Box::new(FalseWitness)),
    ("forged checkpoint", |_| Box::new(ForgedCheckpoint)),
    ("forged sends", |_| Box::new(ForgedSends)),
    ("false carrier", |dice| {
        Box::new(dice.pick(&[FalseCarrier::Withholds, FalseCarrier::WrongDigests, FalseCarrier::Swaps]))
    }),
    ("stale reads", |dice| Box::new(StaleReads { report: dice.pick(&[0, 0, u64::MAX]) })),
    ("lying window moves", |_| Box::new(LyingWindowMoves)),
    ("silent collector", |_| Box::new(SilentCollector)),
    ("flooder", |_| Box::new(Flooder::new(256, 1000))),
    ("garbler", |dice| Box::new(Garbler { percent: dice.pick(&[10, 50]) })),
];

pub const AS_CLIENT: &[(&str, Recruit)] = &[
    ("two-faced client", |_| Box::new(TwoFacedClient)),
    ("garbling client", |_| Box::new(Garbler { percent: 100 })),
    ("flooding client", |_| Box::new(Flooder::new(256, 300))),
];
