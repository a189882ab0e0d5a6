use std::fs;

use super::markdown::number;
use super::{Page, comparison};
use crate::experiments::Experiment;
use crate::figures::{Record, Results, Run, Setup};

fn puts(experiment: Experiment, case: &str, value: &str, spider: f64, problems: &[&str]) -> Results {
    let mut record = Record::new(Setup::default());
    for (system, figure) in [("etcd", 4000.0), ("Spider", spider)] {
        let problems = problems.iter().map(|problem| problem.to_string()).collect();
        record.add("put", system, case, Run { values: [(value.into(), figure)].into(), problems });
    }
    Results { experiments: [(experiment, record)].into(), ..Results::default() }
}

#[test]
fn the_higher_rate_and_the_shorter_time_are_ahead_and_errors_show() {
    let row = |case, value, problems| {
        let table = comparison::against_etcd(&puts(Experiment::Etcd, case, value, 8000.0, problems));
        table.lines().last().unwrap().to_owned()
    };
    assert!(row("200 B, 256 clients", "per_s", &[]).ends_with("| 8,000 | 4,000 | 2.00× | Spider |"));
    assert!(row("200 B, 1 client", "p50_ms", &[]).ends_with("| 2.00× | etcd |"));
    assert!(row("200 B, 256 clients", "per_s", &["1 errors"]).contains("(with errors)"));
    assert_eq!(row("another", "per_s", &[]), "Not measured.");
}

#[test]
fn numbers_keep_three_digits() {
    let texts = [0.0, 0.123, 12.34, 123.4, 1234.5678, -123456.0, 1234567.0].map(number);
    assert_eq!(texts, ["0", "0.12", "12.3", "123", "1,235", "-123,456", "1,234,567"]);
}

#[test]
fn a_refresh_changes_only_what_is_between_the_markers() {
    let folder = tempfile::tempdir().unwrap();
    let [first, path] = ["performance.md", "experiments.md"].map(|name| folder.path().join(name));
    fs::write(&first, include_str!("../../../docs/performance.md")).unwrap();
    fs::write(&path, include_str!("../../../docs/experiments.md")).unwrap();
    let page = Page::open(&first).unwrap();
    let write = |results: &Results| page.write(results).map(|()| fs::read_to_string(&path).unwrap()).unwrap();
    let plot = folder.path().join("performance/wan-writes.svg");

    let results = puts(Experiment::Wan, "tokyo", "p50_ms", 8000.0, &["a | b\n<!-- end wan -->"]);
    let (empty, text) = (write(&Results::default()), write(&results));
    assert!(text.contains("(performance/wan-writes.svg)") && text.contains(r"| a \| b &lt;!-- end wan --> |"));
    assert!(fs::read_to_string(&plot).unwrap().contains("8,000"));
    assert_eq!(page.results().unwrap(), results);
    assert_eq!(write(&Results::default()), empty);
    assert!(!plot.exists());

    fs::write(&path, empty.replace("<!-- end paper -->", "")).unwrap();
    assert!(Page::open(&first).is_err_and(|error| error.to_string().contains("<!-- end paper -->")));
}
