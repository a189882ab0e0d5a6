//! The tables for someone who is choosing a store, or sizing one.

use spider_net::wan::round_trip;

use super::Reader;
use super::markdown::{number, table};
use crate::experiments::Experiment::{self, Channels, Data, Etcd, Faults, Idle, Overload, Wan};
use crate::experiments::{REGIONS, WORKS};
use crate::figures::Results;
use crate::statistics::largest;

const GATEWAY: &str = "Spider gateway";
const RUST: &str = "Spider Rust client";

/// The cells, or none if a figure is missing. A figure with errors is marked.
fn row(results: &Results, label: String, cells: impl FnOnce(&Reader) -> Option<Vec<String>>) -> Option<Vec<String>> {
    let reader = Reader::new(results);
    let cells = cells(&reader)?;
    Some([if reader.unsound.get() { label + " (with errors)" } else { label }].into_iter().chain(cells).collect())
}

pub fn against_etcd(results: &Results) -> String {
    let rows = WORKS.iter().filter_map(|work| {
        let (op, case, (value, unit)) = (work.op.name(), work.case(), work.figure);
        row(results, format!("{op}: {case}"), |reader| {
            let [ours, etcd] = ["Spider", "etcd"].map(|system| reader.get(Etcd, op, system, &case, value));
            let (ours, etcd) = (ours?, etcd?);
            let winner = if (ours > etcd) == work.is_rate() { "Spider" } else { "etcd" };
            Some(vec![unit.into(), number(ours), number(etcd), format!("{:.2}×", ours / etcd), winner.into()])
        })
    });
    table(&["Work", "Unit", "Spider", "etcd", "Ratio", "Ahead"], rows)
}

pub fn under_faults(results: &Results) -> String {
    let rows = WORKS.iter().filter_map(|work| {
        let (op, case) = (work.op.name(), work.case());
        row(results, format!("{op}: {case}"), |reader| {
            let rate = |state| reader.get(Faults, op, state, &case, "per_s");
            let share = |state| Some(format!("{:.0}%", 100.0 * rate(state)? / rate("all well")?));
            Some(vec![share("lying")?, share("down")?])
        })
    });
    table(&["Share of the usual rate", "Lying", "Down"], rows)
}

type Measure = (&'static str, fn(&Reader) -> Option<String>);

const MEASURES: &[Measure] = &[
    ("A write from afar, above the round trip to the home region", |reader| above_the_wire(reader, "put")),
    ("A strong read, the same", |reader| above_the_wire(reader, "strong read")),
    ("A weak read, with 1 ms between zones", weak_read),
    ("Times that a value of 4 KiB crosses the wide area", crossings),
    ("With ten times the keys", more_data),
    ("With four times the peak load, through the Rust client", |reader| overload(reader, RUST)),
    ("The same through the gateway", |reader| overload(reader, GATEWAY)),
    ("The largest process under the loads above", |reader| Some(format!("{:.0} MiB", memory(reader, Etcd)?))),
    ("An idle replica", idle),
];

pub fn sizing(results: &Results) -> String {
    let rows = MEASURES.iter().filter_map(|(label, of)| row(results, label.to_string(), |it| Some(vec![of(it)?])));
    table(&["Measure", "Result"], rows)
}

fn above_the_wire(reader: &Reader, op: &str) -> Option<String> {
    let above = largest(REGIONS.map(|region| {
        let wire = round_trip(region, "virginia").ok()?.as_secs_f64() * 1000.0;
        Some(reader.get(Wan, op, "Spider", region, "p50_ms")? - wire)
    }))?;
    Some(format!("{} ms in the worst region", number(above)))
}

fn weak_read(reader: &Reader) -> Option<String> {
    let ms = largest(REGIONS.map(|region| reader.get(Wan, "weak read", "Spider", region, "p50_ms")))?;
    Some(format!("{} ms in the worst region", number(ms)))
}

fn crossings(reader: &Reader) -> Option<String> {
    let [rc, sc] = ["IRMC-RC", "IRMC-SC"].map(|system| reader.get(Channels, "put", system, "4 KiB", "wide_area_kib"));
    Some(format!("{:.1} with IRMC-RC, {:.1} with IRMC-SC, there and back", rc? / 4.0, sc? / 4.0))
}

/// The resident peak of Spider's largest process.
fn memory(reader: &Reader, experiment: Experiment) -> Option<f64> {
    let ours = reader.results.experiments.get(&experiment)?.figures.iter().filter(|figure| figure.system != "etcd");
    let peaks = ours.flat_map(|figure| &figure.values).filter(|(name, _)| name.starts_with("mib/"));
    peaks.map(|(_, mib)| *mib).reduce(f64::max)
}

fn more_data(reader: &Reader) -> Option<String> {
    let rate = |op, case| reader.get(Data, op, RUST, case, "per_s");
    let share = |op| Some(100.0 * rate(op, "10× keys")? / rate(op, "1× keys")?);
    let (puts, reads, mib) = (share("put")?, share("weak read")?, memory(reader, Data)?);
    Some(format!("{puts:.0}% of the puts, {reads:.0}% of the weak reads, {mib:.0} MiB"))
}

fn overload(reader: &Reader, system: &str) -> Option<String> {
    let get = |value| reader.get(Overload, "put", system, "4× peak", value);
    let peak = reader.get(Overload, "put", system, "peak", "per_s")?;
    let (served, offered, mib) =
        (100.0 * get("per_s")? / peak, get("offered_per_s")? / peak, memory(reader, Overload)?);
    Some(format!("{served:.0}% of the peak, with {offered:.1} times as many calls made, {mib:.0} MiB"))
}

fn idle(reader: &Reader) -> Option<String> {
    let get = |value| reader.get(Idle, "idle", "Spider", "no load", value);
    Some(format!("at most {:.0} MiB and {:.1}% of a core", get("replica_mib")?, get("replica_percent")?))
}
