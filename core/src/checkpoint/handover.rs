//! The last checkpoint of an era, whose certificate is the handover.

use spider_proto::{Certificate, Era};

use super::{Certified, Checkpoints, Signers};
use crate::crypto::Verified;
use crate::genesis::Genesis;
use crate::outbox::Outbox;
use crate::storage::Store;

impl Checkpoints {
    /// Joins the agreement group of the chain's newest era. `next` is the era after it, if that is sealed.
    pub fn join_era(&mut self, chain: &Genesis, next: Option<&Era>, store: &dyn Store, out: &mut Outbox) {
        // Nothing else may certify the state that the era starts from.
        if let Some(handover) = chain.handovers().next_back().cloned().and_then(Certified::parse)
            && let Some(before) = chain.at(handover.era)
        {
            Signers::agreement(&before).note_signers(&handover, &mut self.signed);
            self.certified.insert(handover.id.seq, Verified(handover));
            self.unsettled = true;
        }
        self.offers.retain(|key, _| chain.index_of(key).is_some());
        self.signed.retain(|key, _| chain.last_era_of(key).is_some_and(|era| era + 1 >= chain.era()));
        let mut signers = Signers::agreement(chain);
        signers.next = next.cloned();
        self.join(signers, store, out);
        self.ask_soon();
    }

    /// The era is sealed, so its last checkpoint will name the next.
    pub fn end_era(&mut self, next: &Era, store: &dyn Store, out: &mut Outbox) {
        let signers = self.claims.as_mut().map(|claims| &mut claims.signers);
        if let Some(signers) = signers.filter(|signers| signers.era + 1 == next.number && signers.next.is_none()) {
            signers.next = Some(next.clone());
            // If it was fetched, it was signed before the ledger could tell that it is the last.
            let last = store.checkpoints().into_iter().find(|id| signers.end_at(id.seq));
            last.into_iter().for_each(|id| self.sign(id, out));
        }
    }

    /// Takes a certificate from anybody, if it holds. Its sender need not have the checkpoint.
    pub fn on_hearsay(&mut self, certificate: Certificate, out: &mut Outbox) {
        let is_news = |unchecked: &Certified| self.newest_own().is_none_or(|newest| newest.id.seq < unchecked.id.seq);
        if let Some((unchecked, claims)) = Certified::parse(certificate).filter(is_news).zip(self.claims.as_ref())
            && let Ok(certified) = claims.signers.verify(unchecked, &self.signer)
        {
            self.keep(certified, out);
        }
    }

    /// Whether a quorum of this era has signed a checkpoint of its own, and so holds the state.
    pub fn has_one_in_era(&self, era: u64) -> bool {
        self.newest_own().is_some_and(|newest| newest.era == era)
    }

    /// Set once the era that was joined has ended.
    pub fn handover(&self) -> Option<&Certificate> {
        let era = self.claims.as_ref()?.signers.era;
        self.own().find(|certified| certified.is_handover && certified.era == era).map(|found| &found.certificate)
    }
}
