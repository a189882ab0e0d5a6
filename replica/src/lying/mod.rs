//! Makes a real replica misbehave, to show that it is outvoted, named or replaced. Its core stays correct: the liar
//! stands between that and the network.

mod lies;
mod rejoiner;

use std::collections::VecDeque;
use std::time::Duration;

use prost::Message as _;
use spider_core::crypto::{Digest, Domain, PublicKey, Signer, encode};
use spider_core::genesis::Genesis;
use spider_core::node::{Envelope, Peer, Replica};
use spider_core::storage;
use spider_core::types::Now;
use spider_net::Network;
use spider_net::config::ConfigError;
use spider_proto::message::Kind;
use spider_proto::{
    Answer, Certificate, Channel, CheckpointClaim, Consensus, Message, Outcome, Reply, Voucher, channel, consensus,
    outcome,
};

use self::lies::Orders;
use self::rejoiner::Rejoiner;

/// A censor leaves a follower out of so many batches in a row, which is more than a pipeline.
const BATCHES_LEFT_OUT: u64 = 12;
const LARGE_BYTES: usize = 2048;

#[derive(Clone)]
pub struct Liar {
    signer: Signer,
    orders: Orders,
    era: u64,
    /// The other agreement replicas.
    members: Vec<PublicKey>,
    rejoiner: Option<Rejoiner>,
    /// The requests that it dawdles over, each with the time at which its core gets it.
    held: VecDeque<(Duration, Peer, Message)>,
}

impl Liar {
    pub fn from_environment(name: &str, genesis: &Genesis, signer: Signer) -> Result<Self, ConfigError> {
        let (orders, held) = (Orders::from_environment(name)?, VecDeque::new());
        let mut liar = Self { signer, orders, era: 0, members: Vec::new(), rejoiner: None, held };
        liar.enter(genesis);
        Ok(liar)
    }

    fn enter(&mut self, genesis: &Genesis) {
        (self.era, self.signer) = (genesis.era(), self.signer.in_era(genesis.era()));
        self.members =
            genesis.agreement_keys().iter().copied().filter(|key| *key != self.signer.public_key()).collect();
        self.rejoiner = Rejoiner::new(genesis, &self.signer);
    }

    /// Does what is due, and gives the time as the core is to see it.
    pub fn begin_turn(&mut self, now: Now, core: &mut dyn Replica, network: &mut Network) -> storage::Result<Now> {
        self.orders.refresh(now.monotonic);
        if let Some(genesis) = core.genesis().filter(|genesis| genesis.era() != self.era) {
            self.enter(genesis);
        }
        let now = Now { wall_ms: now.wall_ms.saturating_add_signed(self.orders.lies.clock_ms), ..now };
        while let Some((_, from, message)) = self.held.pop_front_if(|(due, ..)| *due <= now.monotonic) {
            core.handle(now, from, message)?;
        }
        if let Some(rejoiner) = self.rejoiner.as_mut().filter(|_| self.orders.lies.rejoin) {
            for message in rejoiner.attack(now.monotonic, &self.signer) {
                let message = Message { era: self.era, ..message };
                self.members.iter().for_each(|member| network.send(Peer::Replica(*member), message.clone()));
            }
        }
        Ok(now)
    }

    pub fn wake_at(&self) -> Duration {
        self.held.front().map_or(Duration::MAX, |(due, ..)| *due)
    }

    /// Whether the core is not to get this message now.
    pub fn withholds(&mut self, now: Now, from: Peer, message: &Message) -> bool {
        self.observe(now, message);
        let lies = self.orders.lies;
        if !matches!(message.kind, Some(Kind::RequestChannel(_) | Kind::Request(_) | Kind::Order(_))) {
            return false;
        }
        self.held.extend(lies.dawdle.map(|delay| (now.monotonic + delay, from, message.clone())));
        lies.censor || lies.dawdle.is_some()
    }

    /// What is sent in place of this, if anything.
    pub fn tamper(&mut self, now: Now, mut envelope: Envelope) -> Option<Envelope> {
        self.observe(now, &envelope.message);
        let lies = self.orders.lies;
        match &mut envelope.message.kind {
            Some(Kind::Answer(Answer { digest, .. })) if lies.replies && !digest.is_empty() => {
                *digest = Digest::of(digest).to_bytes();
            }
            Some(Kind::Reach(report)) if lies.reports => report.seq = u64::MAX,
            Some(
                Kind::RequestChannel(Channel { kind: Some(channel::Kind::Send(send)), .. })
                | Kind::CommitChannel(Channel { kind: Some(channel::Kind::Send(send)), .. }),
            ) if lies.payloads && send.message.len() >= LARGE_BYTES => {
                let message = std::mem::take(&mut send.message);
                send.voucher =
                    Some(Voucher { digest: Digest::of_payload(&message).to_bytes(), length: message.len() as u64 });
            }
            Some(Kind::Consensus(Consensus { kind: Some(consensus::Kind::Prepare(prepare)) })) if lies.accepts => {
                let shown = self.members[prepare.vote.as_ref()?.seq as usize % self.members.len()];
                return (envelope.to == Peer::Replica(shown)).then_some(envelope);
            }
            Some(
                Kind::Reply(Reply { outcome: Some(outcome), .. }) | Kind::Answer(Answer { outcome: Some(outcome), .. }),
            ) if lies.replies => {
                falsify(outcome);
            }
            Some(Kind::Checkpoint(certificate)) if lies.checkpoints => self.forge(certificate),
            Some(Kind::Status(status)) if lies.support => status.support = self.signer.sign(Domain::Support, &[]),
            Some(Kind::Consensus(Consensus { kind: Some(consensus::Kind::Proposal(proposal)) })) if lies.censor => {
                let left_out = self.members[(proposal.seq / BATCHES_LEFT_OUT) as usize % self.members.len()];
                return (envelope.to != Peer::Replica(left_out)).then_some(envelope);
            }
            _ => {}
        }
        Some(envelope)
    }

    fn observe(&mut self, now: Now, message: &Message) {
        if let Some(rejoiner) = self.rejoiner.as_mut().filter(|_| self.orders.lies.rejoin) {
            rejoiner.observe(now.monotonic, message);
        }
    }

    /// Only its own claims: it cannot sign for the others of a stable checkpoint.
    fn forge(&self, certificate: &mut Certificate) {
        if let ([signature], Ok(mut claim)) =
            (&mut certificate.signatures[..], CheckpointClaim::decode(certificate.body.clone()))
        {
            claim.digest = Digest::of(&claim.digest).to_bytes();
            certificate.body = encode(&claim);
            signature.value = self.signer.sign(Domain::Checkpoint, &certificate.body);
        }
    }
}

/// Changes one bit of each result, so that it is likely still to decode.
fn falsify(outcome: &mut Outcome) {
    let Some(outcome::Kind::Results(results)) = &mut outcome.kind else { return };
    for result in &mut results.results {
        let mut bytes = result.to_vec();
        match bytes.last_mut() {
            Some(last) => *last ^= 1,
            None => bytes.push(0),
        }
        *result = bytes.into();
    }
}
