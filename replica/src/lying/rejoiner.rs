//! A member that pretends to lose its log again and again. Each `Rejoin` ends a view that rests on its earlier ballot,
//! so it hands in its next ballot early, for the next view to rest on.

use std::time::Duration;

use prost::Message as _;
use spider_core::crypto::{Domain, Signer};
use spider_core::genesis::Genesis;
use spider_proto::message::Kind;
use spider_proto::{Batch, Message, Rejoin, ViewChange, consensus, entry};

#[derive(Clone)]
pub struct Rejoiner {
    me: u32,
    /// Its last epoch that was proposed, and the view of the last proposal.
    epoch: u64,
    view: u64,
    heartbeat: Duration,
    next_attempt: Duration,
}

impl Rejoiner {
    /// `None` for an execution replica.
    pub fn new(genesis: &Genesis, signer: &Signer) -> Option<Self> {
        let me = genesis.index_of(&signer.public_key())? as u32;
        let heartbeat = Duration::from_millis(genesis.parameters().heartbeat_ms);
        Some(Self { me, epoch: 0, view: 0, heartbeat, next_attempt: Duration::ZERO })
    }

    /// Sees what its core sends and receives.
    pub fn observe(&mut self, now: Duration, message: &Message) {
        let Some(Kind::Consensus(consensus)) = &message.kind else { return };
        let Some(consensus::Kind::Proposal(proposal)) = &consensus.kind else { return };
        self.view = self.view.max(proposal.view);
        for entry in Batch::decode(proposal.batch.clone()).unwrap_or_default().entries {
            if let Some(entry::Kind::Rejoin(signed)) = entry.kind
                && let Ok(Rejoin { replica, epoch, .. }) = Rejoin::decode(signed.body)
                && replica == self.me
                && epoch > self.epoch
            {
                tracing::warn!("its false rejoin number {epoch} is being ordered");
                // It rests, so that its next ballot does not replace the one for the view that is forming.
                (self.epoch, self.next_attempt) = (epoch, now + 2 * self.heartbeat);
            }
        }
    }

    /// What it sends to every other member now.
    pub fn attack(&mut self, now: Duration, signer: &Signer) -> Vec<Message> {
        if now < self.next_attempt {
            return Vec::new();
        }
        self.next_attempt = now + self.heartbeat / 4;
        let ballot = ViewChange { replica: self.me, epoch: self.epoch + 1, view: self.view + 1, ..Default::default() };
        let rejoin = |epoch| {
            let signed = signer.seal(Domain::Rejoin, &Rejoin { replica: self.me, epoch, nonce: epoch });
            Kind::Order(entry::Kind::Rejoin(signed).into()).into()
        };
        // The last one may have been proposed and then lost with its view.
        vec![
            consensus::Kind::ViewChange(signer.seal(Domain::ViewChange, &ballot)).into(),
            rejoin(self.epoch),
            rejoin(self.epoch + 1),
        ]
    }
}
