//! Fetching sound copies of single chunks. A hash proves each, so any replica's word will do.
//!
//! Unlike in a transfer, every source may lack some of them. So each chunk goes round the sources by itself.

use std::collections::BTreeMap;
use std::time::Duration;

use spider_proto::{Chunk, message};

use super::Checkpoints;
use crate::crypto::{Digest, PublicKey};
use crate::outbox::{Fault, Offence, Outbox};
use crate::storage::Store;

const MAX_OPEN_REQUESTS: usize = 4;
/// It doubles for a chunk with each round in which a source was silent, since the link may be slow.
const FIRST_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_DOUBLINGS: u32 = 5;
const PAUSE_BETWEEN_ROUNDS: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(super) struct Repairs {
    wanted: BTreeMap<Digest, Search>,
    /// The source that delivered last, which is asked first.
    favourite: Option<PublicKey>,
    pub found: u64,
}

#[derive(Default)]
struct Search {
    /// The sources of this round so far.
    asked: Vec<PublicKey>,
    /// The last of them has not answered.
    is_open: bool,
    /// When that request is given up, or the next round starts.
    due: Duration,
    rounds: u64,
    has_retried: bool,
    met_silence: bool,
    doublings: u32,
}

impl Repairs {
    pub fn remaining(&self) -> usize {
        self.wanted.len()
    }

    /// How many chunks every source has been asked for in vain.
    pub fn unanswered(&self) -> usize {
        self.wanted.values().filter(|search| search.rounds > 0).count()
    }

    /// Gives the source another turn. That happens once in a round, so none can hold a round up by reconnecting.
    pub fn connected(&mut self, source: &PublicKey) {
        for search in self.wanted.values_mut().filter(|search| search.asked.contains(source) && !search.has_retried) {
            if search.asked.last() == Some(source) {
                (search.is_open, search.due) = (false, Duration::ZERO);
            }
            search.asked.retain(|asked| asked != source);
            search.has_retried = true;
        }
    }

    fn request(&mut self, now: Duration, sources: &[PublicKey], out: &mut Outbox) {
        for search in self.wanted.values_mut().filter(|search| search.is_open && search.due <= now) {
            (search.is_open, search.met_silence) = (false, true);
        }
        let room = MAX_OPEN_REQUESTS - self.wanted.values().filter(|search| search.is_open).count();
        let mut ready: Vec<_> = self.wanted.iter_mut().filter(|(_, it)| !it.is_open && it.due <= now).collect();
        ready.sort_by_key(|(_, search)| search.rounds);
        for (digest, search) in ready.into_iter().take(room) {
            let unasked = sources.iter().filter(|source| !search.asked.contains(source));
            let Some(&source) = unasked.min_by_key(|source| Some(**source) != self.favourite) else {
                let doublings = (search.doublings + u32::from(search.met_silence)).min(MAX_DOUBLINGS);
                let (due, rounds) = (now + PAUSE_BETWEEN_ROUNDS, search.rounds + 1);
                *search = Search { due, rounds, doublings, ..Search::default() };
                continue;
            };
            search.asked.push(source);
            (search.is_open, search.due) = (true, now + FIRST_TIMEOUT * (1 << search.doublings));
            out.send(source, message::Kind::AskChunk(digest.to_bytes()));
        }
    }

    /// Returns the bytes that were of use. An answer counts however late it comes.
    pub fn on_chunk(&mut self, from: PublicKey, chunk: &Chunk, store: &mut dyn Store) -> Result<usize, Fault> {
        let digest = Digest::parse(&chunk.digest).ok_or(Offence::Malformed)?;
        let Some(search) = self.wanted.get_mut(&digest) else { return Ok(0) };
        let Some(data) = chunk.data.as_ref().filter(|data| Digest::of(data) == digest) else {
            if search.is_open && search.asked.last() == Some(&from) {
                (search.is_open, search.due) = (false, Duration::ZERO);
            }
            return if chunk.data.is_some() { Err(Offence::WrongChunk.into()) } else { Ok(0) };
        };
        store.repair_chunk(digest, data.clone())?;
        tracing::info!(%digest, "replaced a damaged chunk with a peer's copy");
        self.wanted.remove(&digest);
        self.favourite = Some(from);
        Ok(data.len())
    }
}

impl Checkpoints {
    /// Asks the members, and then `others`, for what the store has found damaged.
    pub(super) fn repair(&mut self, now: Duration, others: &[PublicKey], store: &dyn Store, out: &mut Outbox) {
        let (damage, repairs) = (store.damage(), &mut self.repairs);
        repairs.found = damage.found;
        repairs.wanted.retain(|digest, _| damage.open.binary_search(digest).is_ok());
        damage.open.into_iter().for_each(|digest| _ = repairs.wanted.entry(digest).or_default());
        if let Some(claims) = self.claims.as_ref().filter(|_| repairs.remaining() > 0) {
            let members = claims.signers.keys.iter().filter(|key| **key != self.signer.public_key());
            repairs.request(now, &members.chain(others).copied().collect::<Vec<_>>(), out);
        }
    }

    /// How many damaged chunks no replica has been able to replace so far.
    pub fn unrepaired(&self) -> usize {
        self.repairs.unanswered()
    }
}
