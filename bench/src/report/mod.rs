//! Turns figures into the tables and plots of the page.

mod comparison;
mod draw;
mod markdown;
mod page;
mod paper;
mod plots;
mod sections;
#[cfg(test)]
mod tests;

use std::cell::Cell;

pub use page::Page;

use crate::experiments::Experiment;
use crate::figures::Results;

/// What is printed at the end of a run.
pub fn summary(results: &Results) -> String {
    let tables =
        [sections::cpu, sections::profile, comparison::against_etcd, comparison::under_faults, comparison::sizing];
    let measured = tables.map(|table| table(results)).into_iter().filter(|table| table != markdown::NOT_MEASURED);
    measured.collect::<Vec<_>>().join("\n")
}

/// Looks figures up, and remembers whether any of them had problems.
struct Reader<'a> {
    results: &'a Results,
    unsound: Cell<bool>,
}

impl<'a> Reader<'a> {
    fn new(results: &'a Results) -> Self {
        Self { results, unsound: Cell::new(false) }
    }

    fn get(&self, experiment: Experiment, measure: &str, system: &str, case: &str, value: &str) -> Option<f64> {
        let mut figures = self.results.figures(experiment, measure);
        let figure = figures.find(|figure| figure.system == system && figure.case == case)?;
        if !figure.problems.is_empty() || self.results.experiments[&experiment].failure.is_some() {
            self.unsound.set(true);
        }
        figure.values.get(value).copied()
    }
}
