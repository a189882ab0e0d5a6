//! Where the whole machine's CPU time goes, by Linux's `perf`.

use std::collections::BTreeMap;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

use super::child::Child;

/// A function belongs to the first part that has a piece of its name. Inlined code counts for its caller.
#[rustfmt::skip]
const PARTS: &[(&str, &[&str])] = &[
    ("kernel: disk", &[
        "ext4", "jbd2", "blk_", "bio_", "folio", "filemap", "writeback", "writepage", "iomap", "xas_", "buffer_",
        "iowrite", "vp_notify", "virtqueue", "virtblk", "fsync", "pread", "find_get_block",
    ]),
    ("kernel: network", &["tcp", "skb", "sock", "ip_", "inet", "net_", "netif", "dev_queue", "bbr_", "softirq", "nf_"]),
    ("kernel: switching, wake-ups and the rest", &["[k] "]),
    ("signatures", &["25519", "] ge_", "] fe_", "] fe4_", "] slide", "sha512", "table_select", "sc_reduce"]),
    ("hashes and checksums", &["sha256", "crc32", "xxh"]),
    ("TLS", &["rustls", "ring::", "ring_core", "aes", "gcm"]),
    ("the store's index", &["lsm_tree", "fjall", "byteview", "quick_cache", "varint_rs", "interval_heap", "skiplist"]),
    ("HTTP/2, gRPC and tokio", &["h2::", "hyper", "tonic", "http", "tokio", "mio::", "futures", "indexmap", "epoll"]),
    ("allocating, copying and comparing", &["mi_", "alloc::alloc", "memmove", "memcpy", "memset", "memcmp", "bytes::"]),
    ("Spider's own code, protobuf and the rest", &[""]),
];

pub fn parts() -> impl Iterator<Item = &'static str> {
    PARTS.iter().map(|(part, _)| *part)
}

pub struct Profiler(Child);

impl Profiler {
    pub async fn start(samples: &Path) -> Result<Self> {
        let mut perf = Command::new("perf");
        perf.args(["record", "--quiet", "--all-cpus", "--no-buildid", "--freq", "4000", "--output"]).arg(samples);
        perf.args(["--", "sh", "-c", "echo started; read -r _"]);
        let started = Child::start(&mut perf, &samples.with_extension("log")).await;
        Ok(Self(started.context("the profile needs perf, and the right to sample the kernel")?.0))
    }

    /// Each part's share of the time in which a core was not idle.
    pub fn finish(self, samples: &Path) -> Result<BTreeMap<&'static str, f64>> {
        drop(self.0);
        let mut perf = Command::new("perf");
        perf.args(["report", "--stdio", "--fields", "sample,comm,symbol", "--field-separator", "\t", "--input"]);
        let report = perf.arg(samples).stderr(Stdio::null()).output().context("cannot run perf")?;
        let shares = shares(&String::from_utf8_lossy(&report.stdout));
        ensure!(report.status.success() && !shares.is_empty(), "perf cannot read {}", samples.display());
        Ok(shares)
    }
}

fn shares(report: &str) -> BTreeMap<&'static str, f64> {
    let mut shares = BTreeMap::<_, f64>::new();
    for line in report.lines() {
        let [count, thread, function] = line.split('\t').collect::<Vec<_>>()[..] else { continue };
        let Ok(count) = count.trim().parse::<f64>() else { continue };
        let is_it = |(part, pieces): &&(&str, &[&str])| {
            part.starts_with("kernel") == function.starts_with("[k]") && pieces.iter().any(|it| function.contains(it))
        };
        if let Some((part, _)) = PARTS.iter().find(is_it).filter(|_| thread.trim() != "swapper") {
            *shares.entry(*part).or_default() += count;
        }
    }
    let total: f64 = shares.values().sum();
    shares.values_mut().for_each(|count| *count /= total);
    shares
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn idle_time_is_left_out_and_a_name_counts_only_on_its_side_of_the_kernel() {
        let report = "# Samples\tCommand\tSymbol\n 900\tswapper\t[k] pv_native_safe_halt\n 2\tspider\t[.] ge_p2_dbl\n\
                      1\tspider\t[k] tcp_ack\n 1\tspider\t[.] tokio::net::tcp::stream::TcpStream::poll_read\n";
        let expected = [("signatures", 0.5), ("kernel: network", 0.25), ("HTTP/2, gRPC and tokio", 0.25)];
        assert_eq!(shares(report), expected.into());
    }
}
