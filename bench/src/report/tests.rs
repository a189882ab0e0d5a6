use std::fs;

use super::markdown::number;
use super::{Page, targets};
use crate::experiments::Experiment;
use crate::figures::{Record, Results, Run, Setup};

fn puts(spider: f64, problems: &[&str]) -> Results {
    let mut record = Record::new(Setup::default());
    for (system, per_s) in [("etcd", 4000.0), ("Spider gateway", spider)] {
        let problems = problems.iter().map(|problem| problem.to_string()).collect();
        record.add("put", system, "256 clients", Run { values: [("per_s".into(), per_s)].into(), problems });
    }
    Results { experiments: [(Experiment::Etcd, record)].into(), ..Results::default() }
}

#[test]
fn a_target_is_met_only_by_a_sound_figure_that_reaches_it() {
    let check = |results, end: &str| {
        let table = targets::table(&results);
        assert!(table.lines().nth(2).unwrap().ends_with(end), "{table}");
    };
    check(puts(8000.0, &[]), "| 2.00×: 8,000 against 4,000 | yes |");
    check(puts(7999.0, &[]), "| no |");
    check(puts(9000.0, &["1 errors"]), "| no: errors |");
    check(Results::default(), "| not measured |  |");
}

#[test]
fn numbers_keep_three_digits() {
    let texts = [0.0, 0.123, 12.34, 123.4, 1234.5678, -123456.0, 1234567.0].map(number);
    assert_eq!(texts, ["0", "0.12", "12.3", "123", "1,235", "-123,456", "1,234,567"]);
}

#[test]
fn a_refresh_changes_only_what_is_between_the_markers() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("performance.md");
    fs::write(&path, include_str!("../../../docs/performance.md")).unwrap();
    let page = Page::open(&path).unwrap();
    let write = |results: &Results| page.write(results).map(|()| fs::read_to_string(&path).unwrap()).unwrap();
    let plot = folder.path().join("performance/etcd-throughput.svg");

    let (empty, results) = (write(&Results::default()), puts(8000.0, &["a | b\n<!-- end etcd -->"]));
    let text = write(&results);
    assert!(text.contains("(performance/etcd-throughput.svg)") && text.contains(r"| a \| b &lt;!-- end etcd --> |"));
    assert!(fs::read_to_string(&plot).unwrap().contains("8,000"));
    assert_eq!(page.results().unwrap(), results);
    assert_eq!(write(&Results::default()), empty);
    assert!(!plot.exists());

    fs::write(&path, empty.replace("<!-- end paper -->", "")).unwrap();
    assert!(Page::open(&path).is_err_and(|error| error.to_string().contains("<!-- end paper -->")));
}
