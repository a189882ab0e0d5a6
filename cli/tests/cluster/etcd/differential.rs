//! Sends the same random requests to a real etcd and to Spider, and compares every answer.
//!
//! `SPIDER_REQUESTS` says how many, and `SPIDER_SEED` which.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Debug;
use std::time::{Duration, Instant};

use futures::future::{join, join_all};
use prost::Message;

use super::random::{KEYS, Random};
use super::tools::{Gateway, RealEtcd, number_from_environment};
use super::wire::*;
use crate::harness::{Cluster, PATIENCE, block_on};

/// Long enough that no lease ends by itself.
const TTL: i64 = 100_000;

#[test]
#[ignore = "needs etcd"]
fn spider_answers_as_etcd_does() {
    let cluster = Cluster::start("--regions virginia --set compact_after_ms=86400000,compact_grace_ms=3000");
    let (etcd, gateway) = (RealEtcd::start(cluster.root()), Gateway::start(&cluster, "virginia"));
    let pair = Pair { servers: [Etcd::at(&etcd.address), gateway.client()], tally: RefCell::default() };
    let (requests, seed) =
        (number_from_environment("SPIDER_REQUESTS", 3000), number_from_environment("SPIDER_SEED", 1));
    block_on(async {
        let mut run = Run::new(&pair, Random::new(seed)).await;
        while pair.requests() < requests {
            run.change_something().await;
            run.read_something().await;
        }
        run.settle_watches().await;
        println!("{} requests and {} events were equal: {:#?}", pair.requests(), run.events, pair.tally.borrow());
        assert!(run.events > 0);
    });
    let tally = pair.tally.borrow();
    for expected in ["KV/Txn: ok", "Compact: ok", "compacted", "future revision", "duplicate key", "lease not found"] {
        assert!(tally.keys().any(|outcome| outcome.contains(expected)), "no request ended in {expected:?}");
    }
}

/// A response, without what two servers may say differently.
trait Comparable: Message + Default + PartialEq + Debug + 'static {
    fn blur(&mut self);
}

macro_rules! comparable {
    ($($name:ident $(|$response:ident| $blur:expr)?;)*) => {$(
        impl Comparable for $name {
            fn blur(&mut self) {
                self.header = self.header.map(|header| Header { revision: header.revision, ..Header::default() });
                $(let $response = self; $blur;)?
            }
        }
    )*};
}

comparable! {
    RangeResponse;
    PutResponse;
    DeleteResponse;
    TxnResponse;
    Acknowledgement;
    LeaseResponse;
    WatchResponse;
    LeasesResponse |response| response.leases.sort_by_key(|lease| lease.id);
    TimeToLiveResponse |response| (response.ttl = response.ttl.signum(), response.keys.sort());
}

/// etcd, then Spider.
struct Pair {
    servers: [Etcd; 2],
    tally: RefCell<BTreeMap<String, u64>>,
}

impl Pair {
    fn requests(&self) -> u64 {
        self.tally.borrow().values().sum()
    }

    async fn both<Out: Comparable>(&self, method: &str, request: impl Message + Clone + 'static) -> [Answer<Out>; 2] {
        let [etcd, spider] = self.servers.each_ref().map(|server| server.call(method, request.clone()));
        join(etcd, spider).await.into()
    }

    async fn same<Out: Comparable>(
        &self,
        method: &str,
        request: impl Message + Debug + Clone + 'static,
    ) -> Option<Out> {
        self.compare(method, &request, self.both(method, request.clone()).await)
    }

    fn compare<Out: Comparable>(
        &self,
        method: &str,
        request: &dyn Debug,
        mut answers: [Answer<Out>; 2],
    ) -> Option<Out> {
        answers.iter_mut().flatten().for_each(Comparable::blur);
        let [etcd, spider] = answers;
        assert!(
            etcd == spider,
            "request {}: {}\netcd:   {}\nSpider: {}",
            self.requests(),
            brief(request),
            brief(&etcd),
            brief(&spider)
        );
        let outcome = etcd.as_ref().map_or_else(|(_, text)| text.as_str(), |_| "ok");
        *self.tally.borrow_mut().entry(format!("{method}: {outcome}")).or_default() += 1;
        etcd.ok()
    }
}

/// Cuts the large values.
fn brief(value: &dyn Debug) -> String {
    let text = format!("{value:?}");
    text.split(' ').map(|word| word.get(..60).unwrap_or(word)).collect::<Vec<_>>().join(" ")
}

/// One server's watch stream. Servers may group events differently, so they are compared watch by watch.
struct Watched {
    stream: WatchStream,
    events: BTreeMap<i64, Vec<Event>>,
    /// The watches that ended, with the revision of the compaction.
    compacted: BTreeMap<i64, i64>,
}

impl Watched {
    /// Notes what comes unasked, and returns anything else.
    fn take(&mut self, response: WatchResponse) -> Option<WatchResponse> {
        if !response.events.is_empty() {
            self.events.entry(response.watch_id).or_default().extend(response.events);
        } else if response.compact_revision != 0 {
            self.compacted.insert(response.watch_id, response.compact_revision);
            // etcd counts the watch as behind until its client cancels it too.
            self.stream.cancel(response.watch_id);
        } else {
            return Some(response);
        }
        None
    }

    async fn answer(&mut self, is_it: impl Fn(&WatchResponse) -> bool) -> Answer<WatchResponse> {
        loop {
            let response = self.stream.next().await?;
            if let Some(response) = self.take(response).filter(&is_it) {
                return Ok(response);
            }
        }
    }

    /// etcd drops a progress request that comes too early.
    async fn reach(&mut self, revision: i64) {
        let is_progress =
            |response: &WatchResponse| response.watch_id == -1 && revision_of(response.header) == revision;
        let started = Instant::now();
        while started.elapsed() < PATIENCE {
            self.stream.ask_progress();
            if let Ok(answer) = tokio::time::timeout(Duration::from_millis(20), self.answer(is_progress)).await {
                return drop(answer.unwrap());
            }
        }
        panic!("the watches did not reach revision {revision}");
    }
}

struct Run<'a> {
    pair: &'a Pair,
    random: Random,
    watched: [Watched; 2],
    keep_alives: [Duplex<LeaseId, LeaseResponse>; 2],
    /// The watches that are surely open, and those that may yet turn out compacted. Watch 0 stays for good.
    settled: BTreeSet<i64>,
    fresh: Vec<i64>,
    latest_start: i64,
    events: usize,
}

impl<'a> Run<'a> {
    async fn new(pair: &'a Pair, random: Random) -> Self {
        let open = async |server: &Etcd| {
            let mut keep_alive = server.open("Lease/LeaseKeepAlive", LeaseId::default()).await;
            keep_alive.next().await.unwrap();
            let stream = server.watch(CreateWatch { previous: true, ..watch_prefix("") }).await.0;
            (Watched { stream, events: BTreeMap::new(), compacted: BTreeMap::new() }, keep_alive)
        };
        let (etcd, spider) = join(open(&pair.servers[0]), open(&pair.servers[1])).await;
        let (watched, keep_alives) = ([etcd.0, spider.0], [etcd.1, spider.1]);
        Self {
            pair,
            random,
            watched,
            keep_alives,
            settled: BTreeSet::new(),
            fresh: Vec::new(),
            latest_start: 0,
            events: 0,
        }
    }

    fn saw(&mut self, header: Option<Option<Header>>) {
        self.random.revision = header.map_or(self.random.revision, revision_of);
    }

    async fn put(&mut self, put: Put) {
        let response = self.pair.same::<PutResponse>("KV/Put", put).await;
        self.saw(response.map(|response| response.header));
    }

    async fn change_something(&mut self) {
        let (pair, random) = (self.pair, &mut self.random);
        let header = match random.below(200) {
            0..70 => pair.same::<PutResponse>("KV/Put", random.put()).await.map(|response| response.header),
            70..85 => {
                pair.same::<DeleteResponse>("KV/DeleteRange", random.delete()).await.map(|response| response.header)
            }
            85..165 => pair.same::<TxnResponse>("KV/Txn", random.txn(true)).await.map(|response| response.header),
            165..175 => {
                let grant = GrantRequest {
                    id: random.lease(),
                    ttl: random.pick(&[TTL, TTL + 1, 9_000_000_000, 9_000_000_001]),
                };
                pair.same::<LeaseResponse>("Lease/LeaseGrant", grant).await.map(|response| response.header)
            }
            175..179 => {
                let lease = LeaseId { id: random.lease() };
                pair.same::<Acknowledgement>("Lease/LeaseRevoke", lease).await.map(|response| response.header)
            }
            179..184 => return self.keep_alive().await,
            184 => return self.grant_unnamed().await,
            185 if random.one_in(10) => return self.put(Put::new("a", vec![0; 1_600_000])).await,
            185..197 => return self.create_watch().await,
            _ => return self.compact().await,
        };
        self.saw(header);
    }

    /// Reads change nothing, so several can go at once.
    async fn read_something(&mut self) {
        let (pair, random) = (self.pair, &mut self.random);
        let reads = (0..random.below(5)).map(|_| {
            let (dice, range, txn) = (random.below(20), random.range(), random.txn(false));
            let lease = TimeToLiveRequest { id: random.lease(), keys: random.one_in(2) };
            async move {
                match dice {
                    0 => drop(pair.same::<LeasesResponse>("Lease/LeaseLeases", ()).await),
                    1 | 2 => drop(pair.same::<TimeToLiveResponse>("Lease/LeaseTimeToLive", lease).await),
                    3..7 => drop(pair.same::<TxnResponse>("KV/Txn", txn).await),
                    _ => drop(pair.same::<RangeResponse>("KV/Range", range).await),
                }
            }
        });
        join_all(reads).await;
    }

    async fn keep_alive(&mut self) {
        let lease = LeaseId { id: self.random.lease() };
        self.keep_alives.iter().for_each(|stream| stream.send(lease));
        let [etcd, spider] = &mut self.keep_alives;
        self.pair.compare("Lease/LeaseKeepAlive", &lease, join(etcd.next(), spider.next()).await.into());
    }

    async fn grant_unnamed(&mut self) {
        let grant = GrantRequest { id: 0, ttl: self.random.pick(&[-1, 0, 1, 2, TTL]) };
        let mut answers = self.pair.both::<LeaseResponse>("Lease/LeaseGrant", grant).await;
        for (server, granted) in self.pair.servers.iter().zip(answers.iter_mut().flatten()) {
            let id = std::mem::take(&mut granted.id);
            assert!(id > 0);
            // A short one may have ended already.
            let _ = server.call::<Acknowledgement>("Lease/LeaseRevoke", LeaseId { id }).await;
        }
        self.pair.compare("Lease/LeaseGrant", &grant, answers);
    }

    /// What etcd gives a watch that is behind at a compaction depends on timing, so none is.
    async fn compact(&mut self) {
        self.settle_watches().await;
        while self.settled.len() > 6 {
            let id = self.random.pick(&Vec::from_iter(self.settled.clone()));
            self.settled.remove(&id);
            self.watched.iter().for_each(|watched| watched.stream.cancel(id));
            let [etcd, spider] = self.watched.each_mut().map(|it| it.answer(move |response| response.watch_id == id));
            self.pair.compare("Watch/cancel", &id, join(etcd, spider).await.into());
        }
        self.pair.same::<Acknowledgement>("KV/Compact", CompactRequest { revision: self.random.some_revision() }).await;
    }

    async fn create_watch(&mut self) {
        let watch_id = match self.random.below(8) {
            0 => self.settled.first().copied().unwrap_or(0),
            1 => (1 << 40) + self.pair.requests() as i64,
            _ => 0,
        };
        let create = CreateWatch { watch_id, ..self.random.watch() };
        self.latest_start = self.latest_start.max(create.start_revision);
        self.watched.iter().for_each(|watched| watched.stream.create(create.clone()));
        let [etcd, spider] = self.watched.each_mut().map(|watched| watched.answer(|response| response.created));
        let created = self.pair.compare("Watch/create", &create, join(etcd, spider).await.into()).unwrap();
        self.fresh.extend((!created.canceled).then_some(created.watch_id));
    }

    /// Brings all watches up to a new revision, and compares what they got.
    async fn settle_watches(&mut self) {
        let goal = self.latest_start.max(self.random.revision + 1);
        while self.random.revision < goal {
            self.put(Put::new(KEYS[0], "")).await;
        }
        join_all(self.watched.iter_mut().map(|watched| watched.reach(self.random.revision))).await;
        let [etcd, spider] =
            self.watched.each_mut().map(|it| (std::mem::take(&mut it.events), std::mem::take(&mut it.compacted)));
        assert_eq!(etcd.1, spider.1, "different watches were compacted");
        for id in etcd.0.keys().chain(spider.0.keys()) {
            let [etcd, spider] = [&etcd.0, &spider.0].map(|events| events.get(id).map_or(&[][..], Vec::as_slice));
            let equal = etcd.iter().zip(spider).take_while(|(etcd, spider)| etcd == spider).count();
            let [etcd, spider] = [etcd.get(equal), spider.get(equal)];
            assert!(
                etcd == spider,
                "event {equal} of watch {id}\netcd:   {}\nSpider: {}",
                brief(&etcd),
                brief(&spider)
            );
        }
        self.events += etcd.0.values().map(Vec::len).sum::<usize>();
        self.settled.extend(self.fresh.drain(..).filter(|id| !etcd.1.contains_key(id)));
    }
}
