//! The locations of keys, in 20 bytes each. Finding one here costs a tenth of a search in the engine.
//!
//! A general cache would hold whole keys and values, and so a tenth as many. Here a key is known by 96 bits of a hash
//! whose seed nobody else has, so two keys never meet by chance or by design.

use std::hash::{BuildHasher, Hasher, RandomState};

use super::record::Location;

const WAYS: usize = 6;
/// Three million locations, in 60 MiB.
const MAX_BUCKETS: usize = 1 << 19;
const SIZE_BITS: u32 = 12;

type Fingerprint = [u32; 3];

#[derive(Clone, Copy, Default)]
struct Slot {
    fingerprint: Fingerprint,
    chunk: u32,
    /// The offset and the size. No entry has the size zero, which marks a free slot.
    place: u32,
}

impl Slot {
    /// `None` if the entry is large, and then the engine's share of reading it is small.
    fn new(fingerprint: Fingerprint, Location { chunk, offset, size }: Location) -> Option<Self> {
        let place = u32::try_from((offset as u64) << SIZE_BITS | size as u64).ok().filter(|_| size < 1 << SIZE_BITS)?;
        Some(Self { fingerprint, chunk: chunk.try_into().ok()?, place })
    }

    fn is_free(&self) -> bool {
        self.place == 0
    }

    fn location(&self) -> Location {
        let (offset, size) = (self.place >> SIZE_BITS, self.place % (1 << SIZE_BITS));
        Location { chunk: self.chunk.into(), offset: offset as usize, size: size as usize }
    }
}

/// It may forget any key, and never gives an outdated location.
pub struct Cache {
    /// Counts the changes of the index. The cache is right only for a snapshot of the same version.
    pub version: u64,
    seed: RandomState,
    /// Their number is a power of two, and grows with the keys.
    buckets: Vec<[Slot; WAYS]>,
    used: usize,
}

impl Cache {
    pub fn new(version: u64) -> Self {
        Self { version, seed: RandomState::new(), buckets: vec![Default::default()], used: 0 }
    }

    fn fingerprint(&self, key: &[u8]) -> Fingerprint {
        let mut hasher = self.seed.build_hasher();
        hasher.write_usize(key.len());
        hasher.write(key);
        let first = hasher.finish();
        hasher.write_u8(0);
        [first as u32, (first >> 32) as u32, hasher.finish() as u32]
    }

    fn bucket(&self, fingerprint: Fingerprint) -> usize {
        fingerprint[0] as usize & (self.buckets.len() - 1)
    }

    pub fn get(&self, key: &[u8]) -> Option<Location> {
        let fingerprint = self.fingerprint(key);
        let mut slots = self.buckets[self.bucket(fingerprint)].iter();
        slots.find(|slot| slot.fingerprint == fingerprint && !slot.is_free()).map(Slot::location)
    }

    /// `None` forgets the key.
    pub fn set(&mut self, key: &[u8], location: Option<Location>) {
        if 3 * self.used >= self.buckets.len() * WAYS && self.buckets.len() < MAX_BUCKETS {
            self.grow();
        }
        let fingerprint = self.fingerprint(key);
        let bucket = self.bucket(fingerprint);
        let slots = &mut self.buckets[bucket];
        let new = location.and_then(|location| Slot::new(fingerprint, location));
        let known = slots.iter().position(|slot| slot.fingerprint == fingerprint && !slot.is_free());
        let room = || slots.iter().position(Slot::is_free).unwrap_or(fingerprint[1] as usize % WAYS);
        if let Some(way) = known.or_else(|| new.map(|_| room())) {
            let old = std::mem::replace(&mut slots[way], new.unwrap_or_default());
            self.used = self.used + usize::from(new.is_some()) - usize::from(!old.is_free());
        }
    }

    fn grow(&mut self) {
        let half = self.buckets.len();
        self.buckets.resize(2 * half, Default::default());
        let (lower, upper) = self.buckets.split_at_mut(half);
        for (slot, twin) in lower.as_flattened_mut().iter_mut().zip(upper.as_flattened_mut()) {
            if slot.fingerprint[0] as usize & half != 0 {
                std::mem::swap(slot, twin);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_keeps_nearly_every_key_and_never_an_old_location() {
        let mut cache = Cache::new(0);
        let at = |chunk: u64, size| Location { chunk, offset: 983_039, size };
        let keys = || (0..30_000u64).map(|number| (number, number.to_be_bytes()));
        keys().for_each(|(number, key)| cache.set(&key, Some(at(number, 10))));
        let later = |number: u64| [None, Some(at(number, 4096)), Some(at(1 << 32, 10)), Some(at(number + 1, 4095))];
        keys().for_each(|(number, key)| cache.set(&key, later(number)[number as usize % 4]));
        let kept: Vec<_> = keys().filter_map(|(number, key)| Some((number, cache.get(&key)?))).collect();
        assert!(kept.iter().all(|(number, location)| number % 4 == 3 && *location == at(number + 1, 4095)));
        assert!(kept.len() > 7000 && kept.len() == cache.used, "{}", kept.len());
    }
}
