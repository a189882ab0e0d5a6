//! Each target, what was measured, and whether it is met.

use spider_net::wan::round_trip;

use super::Reader;
use super::markdown::{self, number};
use crate::experiments::Experiment::{Channels, Data, Etcd, Idle, Overload, Wan};
use crate::experiments::REGIONS;
use crate::figures::Results;
use crate::statistics::largest;

const GATEWAY: &str = "Spider gateway";
const RUST: &str = "Spider Rust client";

/// The measurement in words, and whether it meets the target.
type Verdict = Option<(String, bool)>;
type Judge = fn(&Reader) -> Verdict;

const TARGETS: &[(&str, &str, Judge)] = &[
    ("Puts a second through the gateway, 256 clients", "2× etcd", |r| rate(r, "put", GATEWAY, 2.0)),
    ("Puts a second through the Rust client, 256 callers", "6× etcd", |r| rate(r, "put", RUST, 6.0)),
    ("Strong reads a second through the gateway", "1× etcd's linearizable", |r| rate(r, "strong read", GATEWAY, 1.0)),
    ("Weak reads a second through the gateway", "1× etcd's serializable", |r| rate(r, "weak read", GATEWAY, 1.0)),
    ("Median put, one client", "at most 2× etcd", lone_put),
    ("Median write under `--wan`", "at most 7 ms above the round trip to Virginia", wide_area_write),
    ("Median weak read under `--wan`", "2 ms, of which 1 ms is the wire", wide_area_read),
    ("Wide-area bytes of IRMC-SC, 4 KiB values", "at most 40% of IRMC-RC's", wide_area_bytes),
    ("Ten times the data", "throughput within 20%, each replica under 256 MiB", more_data),
    ("Four times the load, Rust client", OVERLOAD, |r| overload(r, RUST)),
    ("Four times the load, gateway", OVERLOAD, |r| overload(r, GATEWAY)),
    ("Idle", "each replica under 40 MiB and 1% of a core", idle),
];
const OVERLOAD: &str = "throughput within 20% of the peak, the rest refused, each process under 256 MiB";

pub fn table(results: &Results) -> String {
    let row = |(measure, target, judge): &(&str, &str, Judge)| {
        let reader = Reader::new(results);
        let (measured, met) = judge(&reader)?;
        let met = match (reader.unsound.get(), met) {
            (true, _) => "no: errors",
            (false, true) => "yes",
            (false, false) => "no",
        };
        Some([measure, target, measured.as_str(), met].map(String::from).into())
    };
    let unmeasured =
        |(measure, target, _): &(&str, &str, Judge)| [measure, target, "not measured", ""].map(String::from);
    let rows = TARGETS.iter().map(|target| row(target).unwrap_or_else(|| unmeasured(target).into()));
    markdown::table(&["Measure", "Target", "Measured", "Met"], rows)
}

fn rate(reader: &Reader, op: &str, system: &str, times: f64) -> Verdict {
    let [ours, etcd] = [system, "etcd"].map(|system| reader.get(Etcd, op, system, "256 clients", "per_s"));
    let (ours, etcd) = (ours?, etcd?);
    Some((format!("{:.2}×: {} against {}", ours / etcd, number(ours), number(etcd)), ours >= times * etcd))
}

fn lone_put(reader: &Reader) -> Verdict {
    let [ours, etcd] = [GATEWAY, "etcd"].map(|system| reader.get(Etcd, "put", system, "1 client", "p50_ms"));
    let (ours, etcd) = (ours?, etcd?);
    Some((format!("{:.2}×: {} ms against {} ms", ours / etcd, number(ours), number(etcd)), ours <= 2.0 * etcd))
}

fn wide_area_write(reader: &Reader) -> Verdict {
    let above = largest(REGIONS.map(|region| {
        let wire = round_trip(region, "virginia").ok()?.as_secs_f64() * 1000.0;
        Some(reader.get(Wan, "put", "Spider", region, "p50_ms")? - wire)
    }))?;
    Some((format!("{} ms above it in the worst region", number(above)), above <= 7.0))
}

fn wide_area_read(reader: &Reader) -> Verdict {
    let ms = largest(REGIONS.map(|region| reader.get(Wan, "weak read", "Spider", region, "p50_ms")))?;
    Some((format!("{} ms in the worst region", number(ms)), ms <= 2.0))
}

fn wide_area_bytes(reader: &Reader) -> Verdict {
    let [sc, rc] = ["IRMC-SC", "IRMC-RC"].map(|system| reader.get(Channels, "put", system, "4 KiB", "wide_area_kib"));
    let share = sc? / rc?;
    Some((format!("{:.1}%", 100.0 * share), share <= 0.4))
}

fn more_data(reader: &Reader) -> Verdict {
    let get = |op, case, value| reader.get(Data, op, RUST, case, value);
    let share = |op| Some(100.0 * get(op, "10× keys", "per_s")? / get(op, "1× keys", "per_s")?);
    let (puts, reads, mib) = (share("put")?, share("weak read")?, get("weak read", "10× keys", "replica_mib")?);
    let text = format!("{puts:.0}% of the puts, {reads:.0}% of the weak reads, {mib:.0} MiB");
    Some((text, puts.min(reads) >= 80.0 && mib < 256.0))
}

fn overload(reader: &Reader, system: &str) -> Verdict {
    let get = |value| reader.get(Overload, "put", system, "4× peak", value);
    let peak = reader.get(Overload, "put", system, "peak", "per_s")?;
    let (served, offered, refused) = (100.0 * get("per_s")? / peak, get("offered_per_s")? / peak, get("refused")?);
    let mib = get("replica_mib")?.max(get("mib/virginia-gateway")?);
    let text = format!("{served:.0}% with {offered:.1}× offered, {} refused, {mib:.0} MiB", number(refused));
    // A load that fell well short of four times shows nothing.
    Some((text, served >= 80.0 && offered >= 3.6 && refused > 0.0 && mib < 256.0))
}

fn idle(reader: &Reader) -> Verdict {
    let get = |value| reader.get(Idle, "idle", "Spider", "no load", value);
    let (mib, percent) = (get("replica_mib")?, get("replica_percent")?);
    Some((format!("at most {mib:.0} MiB and {percent:.1}%"), mib < 40.0 && percent < 1.0))
}
