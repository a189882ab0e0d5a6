//! What `figures.json` holds.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::experiments::Experiment;
use crate::statistics::median;

pub const VERSION: u32 = 1;

/// Each name ends in its unit. One process's share is named as in `cpu_us/agreement-0`.
pub type Values = BTreeMap<String, f64>;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Results {
    pub version: u32,
    pub experiments: BTreeMap<Experiment, Record>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Record {
    pub setup: Setup,
    /// Why it ended early. The figures until then are kept.
    pub failure: Option<String>,
    pub figures: Vec<Figure>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Setup {
    pub date: String,
    pub machine: String,
    pub method: String,
}

#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Figure {
    pub measure: String,
    pub system: String,
    pub case: String,
    /// Over the runs: the sum of counts, the peak of memory, and the median of the rest.
    pub values: Values,
    pub runs: Vec<Values>,
    /// Errors, and checks that failed. The pages mark a figure that has any.
    pub problems: Vec<String>,
}

#[derive(Clone, Debug, Default)]
pub struct Run {
    pub values: Values,
    pub problems: Vec<String>,
}

impl Run {
    /// Leaves out what could not be worked out, as JSON has no NaN.
    pub fn set(&mut self, name: impl Into<String>, value: impl Into<Option<f64>>) {
        if let Some(value) = value.into().filter(|value| value.is_finite()) {
            self.values.insert(name.into(), (value * 1000.0).round() / 1000.0);
        }
    }

    pub fn get(&self, name: &str) -> Option<f64> {
        self.values.get(name).copied()
    }
}

impl Default for Results {
    fn default() -> Self {
        Self { version: VERSION, experiments: BTreeMap::new() }
    }
}

impl Results {
    pub fn figures<'a>(&'a self, experiment: Experiment, measure: &'a str) -> impl Iterator<Item = &'a Figure> {
        let figures = self.experiments.get(&experiment).into_iter().flat_map(|record| &record.figures);
        figures.filter(move |figure| figure.measure == measure)
    }
}

impl Record {
    pub fn new(setup: Setup) -> Self {
        Self { setup, failure: None, figures: Vec::new() }
    }

    pub fn is_sound(&self) -> bool {
        self.failure.is_none() && self.figures.iter().all(|figure| figure.problems.is_empty())
    }

    /// Adds a run, and shows it as progress.
    pub fn add(&mut self, measure: &str, system: &str, case: &str, run: Run) {
        let shown = ["per_s", "p50_ms", "p90_ms", "errors", "refused", "busy_percent", "replica_mib"];
        let shown = shown.map(|name| run.get(name).map(|value| format!(" {name}={value}")).unwrap_or_default());
        eprintln!("  {measure}, {system}, {case}:{}", shown.concat());
        run.problems.iter().for_each(|problem| eprintln!("    problem: {problem}"));
        self.add_quietly(measure, system, case, run);
    }

    pub fn add_quietly(&mut self, measure: &str, system: &str, case: &str, run: Run) {
        let is_it = |figure: &Figure| figure.measure == measure && figure.system == system && figure.case == case;
        let index = self.figures.iter().position(is_it).unwrap_or_else(|| {
            let (measure, system, case) = (measure.into(), system.into(), case.into());
            self.figures.push(Figure { measure, system, case, ..Figure::default() });
            self.figures.len() - 1
        });
        let figure = &mut self.figures[index];
        figure.runs.push(run.values);
        figure.problems.extend(run.problems);
        figure.values = summarise(&figure.runs);
    }
}

fn summarise(runs: &[Values]) -> Values {
    let summary = |name: &String| {
        let values: Vec<f64> = runs.iter().filter_map(|run| run.get(name).copied()).collect();
        let value = match name.as_str() {
            "ops" | "errors" | "refused" => Some(values.iter().sum()),
            name if name.contains("mib") => values.into_iter().reduce(f64::max),
            _ => median(&values),
        };
        Some((name.clone(), value?))
    };
    runs.iter().flat_map(Values::keys).collect::<BTreeSet<_>>().into_iter().filter_map(summary).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_median_of_runs_hides_neither_an_error_nor_a_peak_of_memory() {
        let mut record = Record::new(Setup::default());
        for (per_s, errors, mib) in [(900.0, 0.0, 10.0), (100.0, 2.0, 90.0), (800.0, 0.0, 20.0)] {
            let mut run = Run::default();
            for (name, value) in [("per_s", per_s), ("errors", errors), ("replica_mib", mib), ("cpu_us", f64::NAN)] {
                run.set(name, value);
            }
            record.add("put", "etcd", "256", run);
        }
        record.add("put", "etcd", "1", Run::default());
        let expected = [("errors".into(), 2.0), ("per_s".into(), 800.0), ("replica_mib".into(), 90.0)];
        assert_eq!((record.figures.len(), &record.figures[0].values), (2, &Values::from(expected)));
    }
}
