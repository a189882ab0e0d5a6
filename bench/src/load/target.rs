//! The operations, their data, and the two clients that send them.

use std::net::SocketAddr;
use std::sync::LazyLock;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, future, stream};
use rand::{RngCore, SeedableRng};
use spider_client::kv::{self, Store};
use spider_kv::messages::{Compare, KeyValue, Put, Range, Relation, Step, Txn};

use super::{EtcdClient, Outcome};

/// Values are slices of this, so they cost nothing to make, and do not compress.
static NOISE: LazyLock<Bytes> = LazyLock::new(|| {
    let mut noise = vec![0; 8 << 20];
    rand_chacha::ChaCha8Rng::seed_from_u64(0).fill_bytes(&mut noise);
    noise.into()
});

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    Put,
    StrongRead,
    WeakRead,
    /// A strong read of all the keys.
    List,
    /// Reads a key, and writes it if nobody else has meanwhile. It tries again until that succeeds.
    Swap,
}

impl Op {
    pub fn name(self) -> &'static str {
        match self {
            Self::Put => "put",
            Self::StrongRead => "strong read",
            Self::WeakRead => "weak read",
            Self::List => "list",
            Self::Swap => "compare-and-swap",
        }
    }

    pub fn writes(self) -> bool {
        matches!(self, Self::Put | Self::Swap)
    }
}

/// A key always has the same value, so that every read can be checked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Data {
    pub keys: u64,
    pub value_bytes: usize,
}

impl Data {
    pub const fn of(keys: u64) -> Self {
        Self { keys, value_bytes: 200 }
    }

    fn prefix(self) -> String {
        format!("{}x{}/", self.keys, self.value_bytes)
    }

    fn pair(self, number: u64) -> (Bytes, Bytes) {
        let start = number as usize * (self.value_bytes + 1) % (NOISE.len() - self.value_bytes);
        (format!("{}{number:07}", self.prefix()).into(), NOISE.slice(start..start + self.value_bytes))
    }

    /// Any `keys` indices in a row give every key once, in a scattered order.
    fn scattered(self, index: u64) -> u64 {
        const PRIME_ABOVE_ANY_COUNT: u64 = 2_654_435_761;
        index % self.keys * PRIME_ABOVE_ANY_COUNT % self.keys
    }
}

#[derive(Clone)]
pub enum Target {
    Etcd(EtcdClient),
    Rust(Store),
}

impl Target {
    pub async fn etcd_connections(address: SocketAddr, count: u16) -> Result<Vec<Self>> {
        future::try_join_all((0..count).map(|_| async { EtcdClient::connect(address).await.map(Self::Etcd) })).await
    }

    /// A put that is refused as overload is no error, since making one costs more than the refusal did.
    pub async fn perform(&self, op: Op, data: Data, index: u64) -> Result<Outcome> {
        let (key, value) = data.pair(data.scattered(index));
        match op {
            Op::Put => return self.put(Put::new(key, value)).await,
            Op::StrongRead | Op::WeakRead => {
                let (pairs, _) = self.range(Range { weak: op == Op::WeakRead, ..Range::key(key) }).await?;
                ensure!(pairs.first().is_some_and(|pair| pair.value == value), "a read did not give what was written");
            }
            Op::List => {
                let (pairs, _) = self.range(Range::prefix(data.prefix())).await?;
                let written = (0..data.keys).map(|number| data.pair(number));
                ensure!(
                    pairs.into_iter().map(|pair| (pair.key, pair.value)).eq(written),
                    "a list is not what was written"
                );
            }
            Op::Swap => while !self.try_swap(&key, &value).await? {},
        }
        Ok(Outcome::Done)
    }

    async fn put(&self, put: Put) -> Result<Outcome> {
        match self {
            Self::Etcd(client) => client.put(put).await,
            Self::Rust(store) => match store.put_with(put).await {
                Err(kv::Error::Client(spider_client::Error::Overloaded)) => Ok(Outcome::Refused),
                put => Ok(put.map(|_| Outcome::Done)?),
            },
        }
    }

    async fn try_swap(&self, key: &Bytes, value: &Bytes) -> Result<bool> {
        let read = self.range(Range::key(key.clone())).await?.0.pop().context("a contended key is missing")?;
        let is_unchanged = Compare::mod_revision(key.clone(), Relation::Equal, read.mod_revision);
        self.txn(Txn::new().when(is_unchanged).then(Put::new(key.clone(), value.clone()))).await
    }

    /// Returns whether its compares held.
    async fn txn(&self, txn: Txn) -> Result<bool> {
        match self {
            Self::Etcd(client) => Ok(client.txn(txn).await?.succeeded),
            Self::Rust(store) => Ok(store.txn(txn).await?.succeeded),
        }
    }

    /// Whether a replica answers the Rust client wrongly.
    pub async fn has_met_a_liar(&self) -> bool {
        let Self::Rust(store) = self else { return false };
        for _ in 0..100 {
            if store.put("probe", "").await.is_ok() && store.client().offences().await.iter().any(|it| it.lie) {
                return true;
            }
        }
        false
    }

    /// By a linearizable read.
    pub async fn revision(&self) -> Result<i64> {
        Ok(self.range(Range::key("none")).await.context("cannot read the revision")?.1)
    }

    async fn range(&self, range: Range) -> Result<(Vec<KeyValue>, i64)> {
        match self {
            Self::Etcd(client) => {
                let answer = client.range(range).await?;
                Ok((answer.pairs, answer.header.context("the answer has no header")?.revision))
            }
            Self::Rust(store) => Ok(store.range(range).await.map(|answer| (answer.pairs, answer.revision))?),
        }
    }

    /// Writes every key, in transactions for speed.
    pub async fn fill(&self, data: Data) -> Result<()> {
        let puts = (256 * 1024 / data.value_bytes as u64).clamp(1, 125);
        let write = |first: u64| async move {
            let pairs = (first..data.keys.min(first + puts)).map(|number| data.pair(number));
            let success = pairs.map(|(key, value)| Step::from(Put::new(key, value))).collect();
            self.txn(Txn { success, ..Txn::default() }).await.map(drop)
        };
        let writes = stream::iter((0..data.keys).step_by(puts as usize)).map(write).buffer_unordered(8);
        writes.try_collect().await.context("cannot fill the store")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_round_of_operations_touches_every_key_once() {
        let data = Data::of(1000);
        let mut numbers: Vec<u64> = (77..1077).map(|index| data.scattered(index)).collect();
        assert!(!numbers.is_sorted());
        numbers.sort();
        assert!(numbers.into_iter().eq(0..1000));
        assert_eq!(data.pair(999).1.len(), 200);
        assert_ne!(data.pair(1).1, data.pair(2).1);
    }
}
