//! What goes between each pair of the page's markers.

use super::markdown::{distinct, number, table, with_names};
use super::{comparison, paper, plots};
use crate::experiments::Experiment::{self, *};
use crate::figures::{Figure, Results};
use crate::systems::parts;

/// Each with the name of its markers.
pub type Sections = Vec<(String, String)>;

const OF_THE_PAPER: [Experiment; 8] = [Emulator, Wan, Writes, Reads, Modularity, Channels, Joining, TwoFaults];

pub fn performance(results: &Results) -> Sections {
    vec![
        ("etcd".into(), comparison::against_etcd(results)),
        ("faults".into(), comparison::under_faults(results)),
        ("sizing".into(), comparison::sizing(results)),
        ("setup".into(), setup(results)),
    ]
}

pub fn experiments(results: &Results, folder: &str) -> Sections {
    let section = |experiment: Experiment| {
        let plots = plots::ALL.iter().filter(|plot| plot.experiment == experiment && plot.has_figures(results));
        let images: String = plots.map(|plot| format!("![{}]({folder}/{})\n\n", plot.title, plot.file())).collect();
        (experiment.to_string(), images + &details(results, experiment))
    };
    OF_THE_PAPER.map(section).into_iter().chain([("paper".into(), paper::table(results))]).collect()
}

/// The values that the experiment's table shows, and their headings.
fn columns(experiment: Experiment) -> &'static [(&'static str, &'static str)] {
    const RATE: (&str, &str) = ("per_s", "A second");
    const MEDIAN: (&str, &str) = ("p50_ms", "Median, ms");
    const BUSY: (&str, &str) = ("busy_percent", "Machine busy, %");
    match experiment {
        Emulator => &[("table_ms", "Table, ms"), ("p50_error_ms", "Median error, ms"), ("p90_error_ms", "90th, ms")],
        Channels => &[
            RATE,
            ("agreement_cpu_us", "Virginia's CPU, µs a put"),
            ("execution_cpu_us", "Tokyo's CPU, µs a put"),
            ("wide_area_kib", "Wide-area KiB a put"),
            BUSY,
        ],
        Joining => &[("mean_ms", "Mean, ms"), MEDIAN, ("setup_s", "Setup, s")],
        _ => &[MEDIAN, ("p90_ms", "90th, ms"), BUSY],
    }
}

fn cell(figure: &Figure, value: &str) -> String {
    figure.values.get(value).copied().map(number).unwrap_or_default()
}

fn details(results: &Results, experiment: Experiment) -> String {
    let Some(record) = results.experiments.get(&experiment) else { return table(&[], []) };
    let columns = [columns(experiment), &[("ops", "Operations"), ("errors", "Errors")]].concat();
    let head: Vec<_> = ["Measure", "System", "Case"].into_iter().chain(columns.iter().map(|column| column.1)).collect();
    let names = |figure: &Figure| [&figure.measure, &figure.system, &figure.case].map(|name| with_names(name));
    let figures = record.figures.iter().filter(|figure| !figure.measure.ends_with("over time"));
    let rows =
        figures.map(|figure| names(figure).into_iter().chain(columns.iter().map(|c| cell(figure, c.0))).collect());
    let mut text = format!("<details><summary>Figures</summary>\n\n{}\n</details>\n", table(&head, rows));
    if !record.is_sound() {
        let failure = record.failure.iter().map(|failure| vec!["It ended early".into(), failure.clone()]);
        let problems = record.figures.iter().filter(|figure| !figure.problems.is_empty());
        let problems = problems.map(|figure| vec![names(figure).join(", "), figure.problems[0].clone()]);
        text += &format!("\n{}", table(&["Where", "Problem"], failure.chain(problems)));
    }
    text
}

fn figures_of(results: &Results, experiment: Experiment) -> Vec<&Figure> {
    results.experiments.get(&experiment).iter().flat_map(|record| &record.figures).collect()
}

/// A row for each figure. Each column is a heading, and the name of its value.
fn by_load(corner: &str, figures: &[&Figure], columns: &[(&str, String)]) -> String {
    let head: Vec<&str> = [corner].into_iter().chain(columns.iter().map(|column| column.0)).collect();
    let row = |figure: &&Figure| {
        let label = format!("{}: {}", figure.measure, figure.case);
        [label].into_iter().chain(columns.iter().map(|column| cell(figure, &column.1))).collect()
    };
    table(&head, figures.iter().map(row))
}

/// A column for each process.
pub fn cpu(results: &Results) -> String {
    let figures = figures_of(results, Etcd);
    let of_system = |system: &str| {
        let figures: Vec<_> = figures.iter().copied().filter(|figure| figure.system == system).collect();
        let values = distinct(figures.iter().flat_map(|figure| figure.values.keys().map(String::as_str)));
        let values = values.into_iter().filter(|value| value.starts_with("cpu_us"));
        let columns = values.map(|value| (value.strip_prefix("cpu_us/").unwrap_or("all but the load"), value.into()));
        by_load(&format!("{system}: CPU, µs an operation"), &figures, &columns.collect::<Vec<_>>())
    };
    if figures.is_empty() { table(&[], []) } else { format!("{}\n{}", of_system("Spider"), of_system("etcd")) }
}

pub fn profile(results: &Results) -> String {
    let shares = parts().map(|part| (part, format!("percent/{part}")));
    let totals = [("machine busy, %", "busy_percent"), ("operations a second", "per_s")];
    let columns: Vec<_> = shares.chain(totals.map(|(label, value)| (label, value.into()))).collect();
    by_load("% of the busy time", &figures_of(results, Profile), &columns)
}

/// Experiments that were run alike share a row.
fn setup(results: &Results) -> String {
    let mut rows: Vec<Vec<String>> = Vec::new();
    for (experiment, record) in &results.experiments {
        let setup = [&record.setup.date, &record.setup.machine, &record.setup.method].map(String::clone);
        match rows.iter_mut().find(|row| row[1..] == setup) {
            Some(row) => row[0] += &format!(", `{experiment}`"),
            None => rows.push([format!("`{experiment}`")].into_iter().chain(setup).collect()),
        }
    }
    table(&["Experiments", "Date", "Machine", "Runs"], rows)
}
