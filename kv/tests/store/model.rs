//! Random operations against a model that keeps a whole copy of the store for every revision.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;

use super::*;

type Snapshot = BTreeMap<Bytes, KeyValue>;

struct Model {
    /// By revision.
    snapshots: Vec<Snapshot>,
    events: Vec<Event>,
    compacted: i64,
}

/// The revision that is being written.
struct Draft<'a> {
    model: &'a Model,
    pairs: Snapshot,
    events: Vec<Event>,
}

fn within<'a>(pairs: &'a Snapshot, key: &'a [u8], end: &'a [u8]) -> impl Iterator<Item = KeyValue> {
    let matches = move |it: &[u8]| if end.is_empty() { it == key } else { it >= key && (end == [0] || it < end) };
    pairs.values().filter(move |pair| matches(&pair.key)).cloned()
}

impl Draft<'_> {
    fn base(&self) -> i64 {
        self.model.snapshots.len() as i64 - 1
    }

    fn revision(&self) -> i64 {
        self.base() + i64::from(!self.events.is_empty())
    }

    fn record(&mut self, kind: EventKind, pair: KeyValue) {
        let is_creation = pair.create_revision == pair.mod_revision;
        let previous = self.model.snapshots.last().unwrap().get(&pair.key).filter(|_| !is_creation).cloned();
        self.events.push(Event { kind: kind.into(), pair: Some(pair), previous });
    }

    fn step(&mut self, step: &step::Kind) -> Result<step_result::Kind, Cause> {
        Ok(match step {
            step::Kind::Range(range) => step_result::Kind::Range(self.range(range)?),
            step::Kind::Put(put) => {
                let (old, revision) = (self.pairs.get(&put.key).cloned(), self.base() + 1);
                let (create_revision, version) =
                    old.as_ref().map_or((revision, 1), |old| (old.create_revision, old.version + 1));
                let (key, value) = (put.key.clone(), put.value.clone());
                let pair = KeyValue { key, value, create_revision, mod_revision: revision, version, lease: 0 };
                self.pairs.insert(put.key.clone(), pair.clone());
                self.record(EventKind::Put, pair);
                step_result::Kind::Put(PutResult { revision, previous: old, rest: None })
            }
            step::Kind::Delete(delete) => {
                let previous: Vec<_> = within(&self.pairs, &delete.key, &delete.end).collect();
                for KeyValue { key, .. } in previous.clone() {
                    self.pairs.remove(&key);
                    self.record(
                        EventKind::Delete,
                        KeyValue { key, mod_revision: self.base() + 1, ..KeyValue::default() },
                    );
                }
                let deleted = previous.len() as i64;
                step_result::Kind::Delete(DeleteResult { revision: self.revision(), deleted, previous, rest: None })
            }
            step::Kind::Txn(txn) => {
                let before = self.model.snapshots.last().unwrap();
                let succeeded = txn
                    .compares
                    .iter()
                    .all(|compare| before.contains_key(&compare.key) == (compare.relation() == Relation::Greater));
                let results = txn.branch(succeeded).map(|step| Ok(StepResult { kind: Some(self.step(step)?) }));
                step_result::Kind::Txn(TxnResult {
                    revision: 0,
                    succeeded,
                    results: results.collect::<Result<_, Cause>>()?,
                })
            }
        })
    }

    fn range(&self, range: &Range) -> Result<RangeResult, Cause> {
        let pairs = match range.revision {
            0 => &self.pairs,
            old if old < self.model.compacted => return Err(Cause::Compacted),
            revision => self.model.snapshots.get(revision as usize).ok_or(Cause::FutureRevision)?,
        };
        let mut pairs: Vec<_> = within(pairs, &range.key, &range.end).collect();
        let count = pairs.len() as i64;
        pairs.retain(|pair| pair.mod_revision >= range.min_mod_revision);
        match (range.sort_target(), range.sort_order()) {
            (SortTarget::Key, SortOrder::Descend) => pairs.reverse(),
            (SortTarget::Version, _) => pairs.sort_by_key(|pair| -pair.version),
            (SortTarget::Value, _) => pairs.sort_by_key(|pair| pair.value.clone()),
            _ => {}
        }
        let limit = if range.limit > 0 { range.limit as usize } else { usize::MAX };
        let more = pairs.len() > limit;
        pairs.truncate(limit);
        pairs.iter_mut().filter(|_| range.keys_only).for_each(|pair| pair.value.clear());
        Ok(RangeResult { revision: self.revision(), pairs, more, count, rest: None })
    }
}

fn key() -> impl Strategy<Value = Bytes> {
    // The first is hot, so that its chain has milestones.
    let keys: [&[u8]; 10] = [b"a", b"a", b"a", b"a", b"\0", b"a\0", b"ab", b"b", b"\xff", b"\xff\xff"];
    select(keys.to_vec()).prop_map(Bytes::from_static)
}

fn span() -> impl Strategy<Value = (Bytes, Bytes)> {
    (key(), prop_oneof![Just(Bytes::new()), Just(Bytes::from_static(b"\0")), key()])
}

/// The revisions in it count back from the newest.
fn step() -> impl Strategy<Value = Step> {
    use {SortOrder::*, SortTarget::*};
    let sort = select(vec![(Key, None), (Key, Descend), (Version, Descend), (Value, Ascend)]);
    let age = || prop_oneof![Just(0), 1..150i64];
    let range = (span(), 0..4i64, age(), age(), sort, any::<bool>()).prop_map(
        |((key, end), limit, revision, min_mod_revision, (target, order), keys_only)| {
            Range { key, end, limit, revision, min_mod_revision, keys_only, ..Range::default() }
                .sorted(target, order)
                .into()
        },
    );
    let put = (key(), vec(any::<u8>(), 0..80)).prop_map(|(key, value)| Put::new(key, value).with_previous().into());
    let delete = span().prop_map(|(key, end)| Delete::between(key, end).with_previous().into());
    prop_oneof![5 => range, 6 => put, 1 => delete].prop_recursive(2, 8, 3, |step| {
        let compare = (key(), select(vec![Relation::Equal, Relation::Greater]));
        let compare = compare.prop_map(|(key, relation)| Compare::version(key, relation, 0));
        (vec(compare, 0..2), vec(step.clone(), 0..4), vec(step, 0..3))
            .prop_map(|(compares, success, failure)| Txn { compares, success, failure }.into())
    })
}

fn resolve_ages(step: &mut Step, newest: i64) {
    match &mut step.kind {
        Some(step::Kind::Range(range)) => {
            for age in [&mut range.revision, &mut range.min_mod_revision].into_iter().filter(|age| **age > 0) {
                *age = (newest + 2 - *age).max(1);
            }
        }
        Some(step::Kind::Txn(txn)) => {
            txn.success.iter_mut().chain(&mut txn.failure).for_each(|step| resolve_ages(step, newest))
        }
        _ => {}
    }
}

fn complete(replica: &mut Replica, txn: &Txn, result: &mut TxnResult) {
    let all_of = |key: &Bytes, end: &Bytes, pairs, rest, replica: &mut Replica| {
        let mut result = RangeResult { pairs, rest, ..RangeResult::default() };
        replica.complete(&Range::between(key.clone(), end.clone()), &mut result);
        result.pairs
    };
    for (step, result) in txn.branch(result.succeeded).zip(&mut result.results) {
        match (step, result.kind.as_mut().unwrap()) {
            (step::Kind::Range(range), step_result::Kind::Range(result)) => replica.complete(range, result),
            (step::Kind::Put(put), step_result::Kind::Put(result)) => {
                let pairs = result.previous.take().into_iter().collect();
                result.previous = all_of(&put.key, &Bytes::new(), pairs, result.rest.take(), replica).pop();
            }
            (step::Kind::Delete(delete), step_result::Kind::Delete(result)) => {
                result.previous =
                    all_of(&delete.key, &delete.end, result.previous.clone(), result.rest.take(), replica);
            }
            (step::Kind::Txn(txn), step_result::Kind::Txn(result)) => complete(replica, txn, result),
            mismatch => panic!("{mismatch:?}"),
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 24, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn the_store_answers_as_the_model_does(
        steps in vec((step(), 0..200u8, 0..120i64), 600),
        budget in select(vec![1, 200, 1 << 20]),
    ) {
        let mut replica = Replica { budget, ..Replica::with(Settings { grace_ms: 5, ..Settings::default() }) };
        let mut model = Model { snapshots: vec![Snapshot::new(); 2], events: Vec::new(), compacted: 0 };
        for (mut step, dice, age) in steps {
            resolve_ages(&mut step, replica.revision());
            let txn = Txn::new().then(step);
            if Request::Txn(txn.clone()).check().is_err() {
                continue;
            }
            let mut draft = Draft { model: &model, pairs: model.snapshots.last().unwrap().clone(), events: Vec::new() };
            match (draft.step(&step::Kind::Txn(txn.clone())), replica.run(Request::Txn(txn.clone()))) {
                (Ok(step_result::Kind::Txn(expected)), Answer::Txn(mut result)) => {
                    complete(&mut replica, &txn, &mut result);
                    prop_assert_eq!(result, TxnResult { revision: draft.revision(), ..expected });
                    let Draft { pairs, events, .. } = draft;
                    model.snapshots.extend((!events.is_empty()).then_some(pairs));
                    model.events.extend(events);
                }
                (Err(expected), Answer::Rejection(rejection)) => prop_assert_eq!(rejection.cause(), expected),
                mismatch => prop_assert!(false, "{mismatch:?}"),
            }
            let old = (replica.revision() - age).max(model.compacted + 1);
            if dice < 2 && old <= replica.revision() {
                unwrap!(Done, replica.run(Request::Compact(old)));
                model.compacted = old;
            } else if dice < 20 {
                let expected: Vec<_> = model.events.iter().filter(|event| event.revision() >= old).cloned().collect();
                prop_assert_eq!(replica.events(old), expected);
            }
            replica.pass(1);
        }

        replica.run(Request::Delete(Delete::prefix("")));
        let last = replica.put(Put::new("last", ""));
        replica.run(Request::Compact(last));
        replica.settle();
        // The summary, and the last key's entry and change.
        prop_assert_eq!(replica.map.entries.len(), 3);
        let usage = replica.usage();
        prop_assert_eq!((usage.keys, usage.used_bytes, usage.live_bytes), (1, 104, 104));
    }
}
