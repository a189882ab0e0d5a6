//! A replica's copy of the chain of handovers: keeping it on disk, and trading it with peers of other eras.

use std::collections::BTreeMap;
use std::time::Duration;

use spider_proto::message::Kind;
use spider_proto::{Certificate, Chain, Hello, Member, ReplicaStatus};

use crate::checkpoint::Checkpoints;
use crate::crypto::{PublicKey, Signer, encode};
use crate::genesis::{Broken, Genesis};
use crate::level::{Level, Rule};
use crate::node::Peer;
use crate::outbox::{Fault, Offence, Outbox};
use crate::storage::{CHAIN_NOTE, Result, Store, decode_stored, mark_level};

/// A peer of another era is sent the chain, asked for it or greeted at most this often.
const TRADE_PERIOD: Duration = Duration::from_millis(500);

pub struct Lineage {
    /// As of the newest era that is on this replica's disk.
    pub genesis: Genesis,
    signer: Signer,
    forked_era: Option<u64>,
    peers: BTreeMap<PublicKey, Heard>,
}

#[derive(Default)]
struct Heard {
    /// The era in which it was greeted, while it stays there.
    greeted_in: Option<u64>,
    next_greeting: Duration,
    next_trade: Duration,
}

/// An agreement replica's place in the newest era that it knows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Learner,
    Member,
    /// It was a member of the era before, and may hold state that the new members lack.
    Leaver,
    Retired,
}

impl Role {
    pub fn of(key: &PublicKey, chain: &Genesis, checkpoints: &Checkpoints) -> Self {
        match chain.last_era_of(key) {
            None => Self::Learner,
            Some(era) if era == chain.era() => Self::Member,
            Some(era) if era + 1 == chain.era() && !checkpoints.has_one_in_era(chain.era()) => Self::Leaver,
            Some(_) => Self::Retired,
        }
    }
}

/// Whether the message counts only within its sender's era.
pub fn is_bound_to_era(message: &Kind) -> bool {
    use Kind::*;
    matches!(
        message,
        Consensus(_) | Probe(_) | RequestChannel(_) | CommitChannel(_) | Order(_) | Proven(_) | AskReach(_) | Reach(_)
    )
}

impl Lineage {
    /// Takes the longer of the stored chain and the config's.
    pub fn open(configured: &Genesis, signer: &Signer, store: &mut dyn Store) -> Result<Self> {
        let stored: Chain = decode_stored("the chain", store.note(CHAIN_NOTE)?.unwrap_or_default())?;
        let mut lineage =
            Self { genesis: configured.first(), signer: signer.clone(), forked_era: None, peers: BTreeMap::new() };
        // Peers send again whatever does not hold.
        _ = lineage.genesis.follow(&stored.handovers, signer);
        match lineage.follow(&configured.handovers().cloned().collect::<Vec<_>>(), store) {
            Err(Fault::Disk(error)) => Err(error),
            _ => Ok(lineage),
        }
    }

    /// Returns whether the era has changed. It is synced by then, since the signers may be gone after a power cut.
    pub fn follow(&mut self, handovers: &[Certificate], store: &mut dyn Store) -> std::result::Result<bool, Fault> {
        let mut longer = self.genesis.clone();
        let followed = longer.follow(handovers, &self.signer);
        if let Err(Broken::Forked(era)) = followed
            && self.forked_era.replace(era).is_none()
        {
            tracing::error!(era, "two handovers end this era, so more than f of its keys are in wrong hands");
        }
        if longer.era() == self.genesis.era() {
            // Whoever answers at an old address can send one, so it is not held against the replica as a lie.
            return if followed == Err(Broken::Forged) { Err(Offence::Unexpected.into()) } else { Ok(false) };
        }
        mark_level(store, Level::with(Rule::Eras))?;
        store.set_note(
            CHAIN_NOTE,
            encode(&Chain { handovers: longer.handovers().cloned().collect(), checkpoint: None }),
        )?;
        tracing::info!(era = longer.era(), "learned of a new era");
        self.genesis = longer;
        self.peers.clear();
        Ok(true)
    }

    /// Takes note of the era that a replica's message names. Returns whether that replica has just reached `own`, and so
    /// may have dropped what it was sent.
    pub fn heard(&mut self, now: Duration, from: PublicKey, era: u64, own: u64, out: &mut Outbox) -> bool {
        let known = self.genesis.era();
        if era == 0 && known == 0 {
            return false;
        }
        let peer = self.peers.entry(from).or_default();
        if era != known && peer.next_trade <= now {
            peer.next_trade = now + TRADE_PERIOD;
            out.send(
                from,
                if era < known { Kind::Chain(self.genesis.chain_after(era)) } else { Kind::AskChain(known) },
            );
        }
        peer.greeted_in.take_if(|greeted_in| *greeted_in != era);
        let is_due = era == own && peer.greeted_in.is_none() && peer.next_greeting <= now;
        if is_due {
            (peer.greeted_in, peer.next_greeting) = (Some(era), now + TRADE_PERIOD);
        }
        is_due
    }

    /// Trades with a client of another era, if its release can.
    pub fn on_hello(&self, client: Peer, era: u64, hello: &Hello, out: &mut Outbox) {
        if era != self.genesis.era() && Level::new(hello.level).has(Rule::Eras) {
            self.on_ask(client, era, None, out);
        }
    }

    /// One who knows more is asked in turn.
    pub fn on_ask(&self, peer: Peer, known: u64, checkpoint: Option<&Certificate>, out: &mut Outbox) {
        let era = self.genesis.era();
        if known > era && out.has_room(peer) {
            out.answer_bulk(peer, Kind::AskChain(era));
        } else if era > 0 && out.has_room(peer) {
            let chain = Chain { checkpoint: checkpoint.cloned(), ..self.genesis.chain_after(known) };
            out.answer_bulk(peer, Kind::Chain(chain));
        }
    }

    /// The members of the era before that have no seat in this one.
    pub fn leavers(&self) -> Vec<Member> {
        let before = self.genesis.era().checked_sub(1).and_then(|era| self.genesis.at(era));
        before.map(|before| self.genesis.leavers_of(&before)).unwrap_or_default()
    }

    /// The newest handover, for those who were in the era before.
    pub fn news(&self) -> Kind {
        Kind::Chain(self.genesis.chain_after(self.genesis.era()))
    }

    pub fn report(&self, status: &mut ReplicaStatus) {
        (status.era, status.forked_era) = (self.genesis.era(), self.forked_era);
    }
}
