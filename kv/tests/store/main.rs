//! The store, driven as a replica and a client drive it.

mod compaction;
mod leases;
mod limits;
mod model;
mod quota;
mod rights;

use std::cell::Cell;
use std::collections::BTreeMap;
use std::ops::RangeBounds;

use bytes::Bytes;
use prost::Message;
use spider_core::application::{Application, Caller, Clock};
use spider_core::proto::Rights;
use spider_core::storage::{self, Direction, KeyRange, ReadState, State, Visitor};
use spider_kv::KeyValueStore;
use spider_kv::messages::operation::Kind as Request;
use spider_kv::messages::outcome::Kind as Answer;
use spider_kv::messages::*;

/// A map that counts its work, and holds the store to the limits of the real one.
#[derive(Default)]
struct Map {
    entries: BTreeMap<Vec<u8>, Bytes>,
    reads: Cell<usize>,
    read_bytes: Cell<usize>,
    scans: Cell<usize>,
    writes: usize,
}

impl Map {
    fn count_read(&self, value: &Bytes) -> Bytes {
        self.read_bytes.set(self.read_bytes.get() + value.len());
        value.clone()
    }
}

impl ReadState for Map {
    fn get(&self, key: &[u8]) -> storage::Result<Option<Bytes>> {
        assert!(key.len() <= storage::MAX_KEY_BYTES);
        self.reads.set(self.reads.get() + 1);
        Ok(self.entries.get(key).map(|value| self.count_read(value)))
    }

    fn scan(&self, range: KeyRange<'_>, direction: Direction, visit: &mut Visitor<'_>) -> storage::Result<()> {
        self.scans.set(self.scans.get() + 1);
        let tail = self.entries.range::<[u8], _>((range.0, std::ops::Bound::Unbounded));
        let found = tail.take_while(|(key, _)| RangeBounds::<[u8]>::contains(&range, &key[..]));
        let found: Box<dyn Iterator<Item = _>> = match direction {
            Direction::Forward => Box::new(found),
            Direction::Backward => Box::new(found.collect::<Vec<_>>().into_iter().rev()),
        };
        for (key, value) in found {
            if visit(key, &|| Ok(self.count_read(value)))?.is_break() {
                break;
            }
        }
        Ok(())
    }
}

impl State for Map {
    fn put(&mut self, key: &[u8], value: Bytes) {
        assert!(key.len() <= storage::MAX_KEY_BYTES && value.len() <= storage::MAX_VALUE_BYTES);
        self.writes += 1;
        self.entries.insert(key.to_vec(), value);
    }

    fn delete(&mut self, key: &[u8]) {
        self.writes += 1;
        self.entries.remove(key);
    }
}

struct Replica {
    store: KeyValueStore,
    map: Map,
    clock: Clock,
    rights: Rights,
    budget: usize,
}

macro_rules! unwrap {
    ($kind:ident, $answer:expr) => {
        match $answer {
            Answer::$kind(result) => result,
            other => panic!("expected {}, got {other:?}", stringify!($kind)),
        }
    };
}
pub(crate) use unwrap;

impl Replica {
    fn new() -> Self {
        Self::with(Settings::default())
    }

    fn with(settings: Settings) -> Self {
        let store = KeyValueStore::from_parameters(&settings.encode_to_vec()).unwrap();
        let rights = Rights { admin: true, ..Rights::default() };
        Self { store, map: Map::default(), clock: Clock::default(), rights, budget: 1 << 20 }
    }

    fn revision(&self) -> i64 {
        self.store.revision(&self.map).unwrap() as i64
    }

    fn pass(&mut self, milliseconds: u64) {
        self.clock.elapsed_ms += milliseconds;
        self.store.tick(&mut self.map, self.clock).unwrap();
    }

    /// Lets a minute pass, as an idle cluster does.
    fn settle(&mut self) {
        (0..60).for_each(|_| self.pass(1000));
    }

    fn execute(&mut self, operation: &Bytes) -> Answer {
        let caller = Caller { rights: &self.rights, budget: self.budget };
        decode(self.store.execute(&mut self.map, self.clock, caller, operation).unwrap())
    }

    fn query_at(&self, at: i64, request: &Request) -> Option<Answer> {
        let caller = Caller { rights: &self.rights, budget: self.budget };
        self.store.query(&self.map, at as u64, caller, &request.to_bytes()).unwrap().map(decode)
    }

    fn run(&mut self, request: Request) -> Answer {
        if request.may_write() {
            self.execute(&request.to_bytes())
        } else {
            self.query_at(self.revision(), &request).unwrap()
        }
    }

    /// The cause, if it is refused. The state must then be as it was.
    fn refusal(&mut self, request: Request) -> Option<Cause> {
        let writes = self.map.writes;
        let Answer::Rejection(rejection) = self.run(request) else { return None };
        assert_eq!(self.map.writes, writes, "a refused operation wrote");
        Some(rejection.cause())
    }

    fn put(&mut self, put: Put) -> i64 {
        unwrap!(Put, self.run(Request::Put(put))).revision
    }

    fn range(&mut self, range: Range) -> RangeResult {
        let mut result = unwrap!(Range, self.run(Request::Range(range.clone())));
        self.complete(&range, &mut result);
        result
    }

    fn complete(&mut self, range: &Range, result: &mut RangeResult) {
        while let Some(before) = result.rest {
            let page = Page { range: Some(range.after(&result.pairs)), before: Some(before) };
            let page = unwrap!(Range, self.run(Request::Page(page)));
            result.pairs.extend(page.pairs);
            result.rest = page.rest;
        }
        range.finish(result);
    }

    fn keys(&mut self) -> Vec<Bytes> {
        self.range(Range::prefix("")).pairs.into_iter().map(|pair| pair.key).collect()
    }

    fn events(&mut self, first: i64) -> Vec<Event> {
        let (mut events, mut from) = (Vec::new(), Position::start_of(first));
        while from.revision <= self.revision() {
            let mut page = unwrap!(
                Changes,
                self.run(Request::Changes(Changes { from: Some(from), previous: true, ..all_changes() }))
            );
            if page.previous_left_out {
                let event = page.events.last_mut().unwrap();
                let mut previous =
                    RangeResult { rest: Some(Position::start_of(event.revision())), ..RangeResult::default() };
                self.complete(&Range::key(event.key().to_vec()), &mut previous);
                event.previous = previous.pairs.pop();
            }
            events.extend(page.events);
            from = page.next.unwrap();
        }
        events
    }

    fn grant(&mut self, id: i64, ttl_seconds: i64) -> Lease {
        unwrap!(Lease, self.run(Request::Grant(Grant { id, ttl_seconds })))
    }

    fn usage(&mut self) -> Usage {
        unwrap!(Usage, self.run(Request::Usage(true)))
    }
}

fn all_changes() -> Changes {
    let (key, end) = prefix_range(Bytes::new());
    Changes { key, end, ..Changes::default() }
}

fn decode(result: Bytes) -> Answer {
    Outcome::decode(result).unwrap().kind.unwrap()
}
