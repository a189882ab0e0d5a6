//! The loads on which Spider is compared with etcd.

use crate::load::{Data, Load, Op, Pace};

const KIB: usize = 1024;
/// What a list reads, and what a swap contends for.
const LISTED_KEYS: u64 = 1000;
const CONTENDED_KEYS: u64 = 16;

#[derive(Clone, Copy, Debug)]
pub struct Work {
    pub op: Op,
    value_bytes: usize,
    pace: Pace,
    /// The value that is compared, and what it is called.
    pub figure: (&'static str, &'static str),
    /// Whether Spider is driven through its Rust client, and not through the gateway.
    pub is_native: bool,
}

const fn rate(op: Op, value_bytes: usize, callers: usize) -> Work {
    Work { op, value_bytes, pace: Pace::Callers(callers), figure: ("per_s", "a second"), is_native: false }
}

const fn lone(op: Op) -> Work {
    Work { figure: ("p50_ms", "median ms"), ..rate(op, 200, 1) }
}

/// Two megabytes a second, so that Spider's default settings take a checkpoint every other second.
const ACROSS_CHECKPOINTS: Work =
    Work { pace: Pace::PerSecond(500.0), figure: ("p99_ms", "99th percentile ms"), ..rate(Op::Put, 4 * KIB, 0) };

/// Reads come first, so that no work of the puts goes on beside them.
pub const WORKS: &[Work] = &[
    rate(Op::StrongRead, 200, 256),
    rate(Op::StrongRead, 4 * KIB, 64),
    rate(Op::WeakRead, 200, 256),
    rate(Op::WeakRead, 64 * KIB, 16),
    rate(Op::List, 4 * KIB, 4),
    lone(Op::StrongRead),
    lone(Op::Put),
    ACROSS_CHECKPOINTS,
    rate(Op::Swap, 200, 64),
    rate(Op::Put, 200, 16),
    rate(Op::Put, 200, 256),
    Work { is_native: true, ..rate(Op::Put, 200, 256) },
    rate(Op::Put, 4 * KIB, 64),
    rate(Op::Put, 64 * KIB, 16),
];

impl Work {
    /// Larger values have fewer keys, so that each set takes about as much room as `keys` small ones.
    pub fn load(self, keys: u64) -> Load {
        let keys = match self.op {
            Op::List => LISTED_KEYS,
            Op::Swap => CONTENDED_KEYS,
            _ => (keys * 200 / self.value_bytes as u64).max(1),
        };
        Load { op: self.op, data: Data { keys, value_bytes: self.value_bytes }, pace: self.pace }
    }

    pub fn is_rate(self) -> bool {
        self.figure.0 == "per_s"
    }

    pub fn case(self) -> String {
        let size = match self.value_bytes {
            bytes @ ..KIB => format!("{bytes} B"),
            bytes => format!("{} KiB", bytes / KIB),
        };
        let keys = match self.op {
            Op::List => format!("{LISTED_KEYS} × "),
            Op::Swap => format!("{CONTENDED_KEYS} keys of "),
            _ => String::new(),
        };
        let pace = match self.pace {
            Pace::Callers(1) => "1 client".into(),
            Pace::Callers(count) => format!("{count} clients"),
            Pace::PerSecond(rate) => format!("{rate} a second"),
        };
        format!("{keys}{size}, {pace}{}", if self.is_native { ", Rust client" } else { "" })
    }
}

/// The works whose name has `part` in it.
pub fn chosen(part: &str) -> impl Iterator<Item = Work> + Clone {
    WORKS.iter().copied().filter(move |work| format!("{} {}", work.op.name(), work.case()).contains(part))
}

/// What those read and write, each once.
pub fn data(part: &str, keys: u64) -> Vec<Data> {
    let mut sets: Vec<_> = chosen(part).map(|work| work.load(keys).data).collect();
    sets.sort();
    sets.dedup();
    sets
}
