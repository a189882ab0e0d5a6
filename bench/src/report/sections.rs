//! What goes between each pair of the page's markers.

use clap::ValueEnum;

use super::markdown::{distinct, number, table, with_names};
use super::{paper, plots, targets};
use crate::experiments::Experiment;
use crate::figures::{Figure, Results};
use crate::systems::parts;

pub fn all(results: &Results, folder: &str) -> Vec<(String, String)> {
    let mut sections = vec![
        ("targets".into(), targets::table(results)),
        ("paper".into(), paper::table(results)),
        ("cpu".into(), cpu(results)),
        ("setup".into(), setup(results)),
    ];
    for &experiment in Experiment::value_variants() {
        let plots = plots::ALL.iter().filter(|plot| plot.experiment == experiment && plot.has_figures(results));
        let images: String = plots.map(|plot| format!("![{}]({folder}/{})\n\n", plot.title, plot.file())).collect();
        let figures = if experiment == Experiment::Profile { profile(results) } else { details(results, experiment) };
        sections.push((experiment.to_string(), images + &figures));
    }
    sections
}

/// The values that the experiment's table shows, and their headings.
fn columns(experiment: Experiment) -> &'static [(&'static str, &'static str)] {
    const RATE: (&str, &str) = ("per_s", "A second");
    const MEMORY: (&str, &str) = ("replica_mib", "Largest replica, MiB");
    const MEDIAN: (&str, &str) = ("p50_ms", "Median, ms");
    const BUSY: (&str, &str) = ("busy_percent", "Machine busy, %");
    match experiment {
        Experiment::Emulator => {
            &[("table_ms", "Table, ms"), ("p50_error_ms", "Median error, ms"), ("p90_error_ms", "90th, ms")]
        }
        Experiment::Idle => &[MEMORY, ("replica_percent", "Busiest replica, % of a core")],
        Experiment::Etcd => &[RATE, MEDIAN, ("p99_ms", "99th, ms"), BUSY],
        Experiment::Data => &[RATE, MEDIAN, MEMORY],
        Experiment::Overload => &[RATE, ("offered_per_s", "Offered"), ("refused", "Refused"), MEDIAN, MEMORY],
        Experiment::Channels => &[
            RATE,
            ("agreement_cpu_us", "Virginia's CPU, µs a put"),
            ("execution_cpu_us", "Tokyo's CPU, µs a put"),
            ("wide_area_kib", "Wide-area KiB a put"),
            BUSY,
        ],
        Experiment::Joining => &[("mean_ms", "Mean, ms"), MEDIAN, ("setup_s", "Setup, s")],
        _ => &[MEDIAN, ("p90_ms", "90th, ms"), BUSY],
    }
}

fn cell(figure: &Figure, value: &str) -> String {
    figure.values.get(value).copied().map(number).unwrap_or_default()
}

fn details(results: &Results, experiment: Experiment) -> String {
    let Some(record) = results.experiments.get(&experiment) else { return table(&[], []) };
    let mut columns = columns(experiment).to_vec();
    if experiment != Experiment::Idle {
        columns.extend([("ops", "Operations"), ("errors", "Errors")]);
    }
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

/// A column for each figure. Each row is a label, and the name of its value.
fn by_load<'a>(corner: &str, figures: &[&Figure], rows: impl Iterator<Item = (&'a str, String)>) -> String {
    let heading = |figure: &&Figure| format!("{}, {}, {}", figure.measure, figure.system, figure.case);
    let headings: Vec<String> = figures.iter().map(heading).collect();
    let head: Vec<&str> = [corner].into_iter().chain(headings.iter().map(String::as_str)).collect();
    let row = |(label, value): (&str, String)| {
        [label.into()].into_iter().chain(figures.iter().map(|figure| cell(figure, &value))).collect()
    };
    table(&head, rows.filter(|_| !figures.is_empty()).map(row))
}

/// A row for each process.
pub fn cpu(results: &Results) -> String {
    let figures = figures_of(results, Experiment::Etcd);
    let of_system = |prefix: &str| {
        let figures: Vec<_> = figures.iter().copied().filter(|figure| figure.system.starts_with(prefix)).collect();
        let values = distinct(figures.iter().flat_map(|figure| figure.values.keys().map(String::as_str)));
        let values = values.into_iter().filter(|value| value.starts_with("cpu_us"));
        let rows = values.map(|value| (value.strip_prefix("cpu_us/").unwrap_or("all but the load"), value.into()));
        by_load("CPU, µs an operation", &figures, rows)
    };
    if figures.is_empty() { table(&[], []) } else { format!("{}\n{}", of_system("Spider"), of_system("etcd")) }
}

fn profile(results: &Results) -> String {
    const COLUMNS: usize = 5;
    let figures = figures_of(results, Experiment::Profile);
    let tables = figures.chunks(COLUMNS).map(|figures| {
        let shares = parts().map(|part| (part, format!("percent/{part}")));
        let totals = [("machine busy, % of both cores", "busy_percent"), ("operations a second", "per_s")];
        by_load("% of the busy time", figures, shares.chain(totals.map(|(label, value)| (label, value.into()))))
    });
    if figures.is_empty() { table(&[], []) } else { tables.collect::<Vec<_>>().join("\n") }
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
