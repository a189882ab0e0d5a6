//! The figures that the text of the paper's section 5 states, beside ours.

use super::Reader;
use super::markdown::{self, number};
use crate::experiments::Experiment::{Joining, Modularity, Reads, TwoFaults, Wan, Writes};
use crate::experiments::REGIONS;
use crate::figures::Results;
use crate::statistics::largest;

/// What is compared, the paper's figure, our unit, and our figure.
type Row = (&'static str, &'static str, &'static str, fn(&Reader) -> Option<f64>);

const ROWS: &[Row] = &[
    ("Spider's write in Virginia", "as low as 13 ms", " ms", |r| r.get(Writes, "put", "Spider", "virginia", "p50_ms")),
    ("Spider's largest saving over BFT in a write", "up to 95%", "%", saving),
    ("Spider's weak read, worst region", "2 ms or less", " ms", |r| {
        largest(REGIONS.map(|region| r.get(Reads, "weak read", "Spider", region, "p50_ms")))
    }),
    ("What modularity adds to a write of Spider-0E, at most", "less than 14 ms", " ms", modularity),
    ("Spider's write in São Paulo", "about 124 ms", " ms", |r| {
        r.get(Joining, "put", "Spider", "sao-paulo", "mean_ms")
    }),
    ("BFT's write in São Paulo", "about 298 ms", " ms", |r| r.get(Joining, "put", "BFT", "sao-paulo", "mean_ms")),
    ("What São Paulo adds to the mean weak read of other systems", "up to 23 ms (HFT among them)", " ms", slower_reads),
    ("What f = 2 adds to Spider's write, at most", "up to 46 ms (HFT and Spider)", " ms", two_faults),
];

pub fn table(results: &Results) -> String {
    let row = |(what, paper, unit, ours): &Row| {
        let reader = Reader::new(results);
        let ours = ours(&reader).map_or("not measured".into(), |value| number(value) + unit);
        vec![what.to_string(), paper.to_string(), if reader.unsound.get() { ours + ", with errors" } else { ours }]
    };
    markdown::table(&["Figure", "The paper", "Here"], ROWS.iter().map(row))
}

fn saving(reader: &Reader) -> Option<f64> {
    let write = |system: &str, region| reader.get(Writes, "put", system, region, "p50_ms");
    let saving =
        |region, leader| Some(1.0 - write("Spider", region)? / write(&format!("BFT, leader in {leader}"), region)?);
    Some(100.0 * largest(REGIONS.into_iter().flat_map(|region| REGIONS.map(|leader| saving(region, leader))))?)
}

fn modularity(reader: &Reader) -> Option<f64> {
    let write = |system, region| reader.get(Modularity, "put", system, region, "p50_ms");
    let added = |system| REGIONS.map(|region| Some(write(system, region)? - write("Spider-0E", region)?));
    largest(["Spider", "Spider-1E"].into_iter().flat_map(added))
}

fn slower_reads(reader: &Reader) -> Option<f64> {
    let read = |system, case| reader.get(Joining, "weak read", system, case, "mean_ms");
    largest(["BFT", "BFT-WV"].map(|system| Some(read(system, "all, after")? - read(system, "all, before")?)))
}

fn two_faults(reader: &Reader) -> Option<f64> {
    let write = |experiment, region| reader.get(experiment, "put", "Spider", region, "p50_ms");
    largest(REGIONS.map(|region| Some(write(TwoFaults, region)? - write(Wan, region)?)))
}
