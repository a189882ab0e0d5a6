//! An index that is built from the chunks at each start.

use std::collections::BTreeMap;
use std::ops::{Bound, RangeBounds};
use std::sync::{Arc, Mutex, MutexGuard};

use fjall::Slice;
use spider_core::storage::{Direction, Result};

use super::{Bounds, Engine, Index, Pairs, Reader, Write};

/// Its readers see later writes. So it only suits a worker that runs inside `poll`, which replaces the readers.
#[derive(Clone, Default)]
struct Shared(Arc<Mutex<BTreeMap<Slice, Slice>>>);

pub fn in_memory() -> Result<[Index; 2]> {
    let open = || Index::open(Box::new(Shared::default()));
    Ok([open()?, open()?])
}

impl Shared {
    fn map(&self) -> MutexGuard<'_, BTreeMap<Slice, Slice>> {
        self.0.lock().expect("no user of the index has panicked")
    }
}

impl Engine for Shared {
    fn write(&mut self, writes: Vec<Write>) -> Result<()> {
        let mut map = self.map();
        for (key, value) in writes {
            match value {
                Some(value) => map.insert(key, value),
                None => map.remove(&key),
            };
        }
        Ok(())
    }

    fn clear(&mut self) -> Result<()> {
        *self = Self::default();
        Ok(())
    }

    fn reader(&self) -> Box<dyn Reader> {
        Box::new(self.clone())
    }
}

impl Reader for Shared {
    fn get(&self, key: &[u8]) -> Result<Option<Slice>> {
        Ok(self.map().get(key).cloned())
    }

    /// Holds no lock between items, because a visitor may read again.
    fn range(&self, mut bounds: Bounds, direction: Direction) -> Pairs<'_> {
        Box::new(std::iter::from_fn(move || {
            let map = self.map();
            let next = match direction {
                Direction::Forward => map.range::<Slice, _>((bounds.0.as_ref(), Bound::Unbounded)).next(),
                Direction::Backward => map.range::<Slice, _>((Bound::Unbounded, bounds.1.as_ref())).next_back(),
            };
            let (key, value) = next.filter(|(key, _)| bounds.contains(*key))?;
            let passed = if direction == Direction::Forward { &mut bounds.0 } else { &mut bounds.1 };
            *passed = Bound::Excluded(key.clone());
            Some(Ok((key.clone(), value.clone())))
        }))
    }
}
