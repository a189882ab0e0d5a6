//! Which plots there are. Each has a series for each system.

use anyhow::Result;

use super::draw::{self, Point, Series};
use super::markdown::{distinct, with_names};
use crate::experiments::Experiment::{self, *};
use crate::figures::{Figure, Results};

pub struct Plot {
    pub experiment: Experiment,
    pub title: &'static str,
    name: &'static str,
    measure: &'static str,
    x: &'static str,
    y: Axis,
}

/// The value, the value that a whisker reaches, and the label.
type Axis = (&'static str, &'static str, &'static str);

const LATENCY: Axis = ("p50_ms", "p90_ms", "ms (bar: median, whisker: 90th percentile)");
const ERROR: Axis = ("p50_error_ms", "p90_error_ms", "ms above the table (median, 90th)");
const RATE: Axis = ("per_s", "", "operations a second");
const MEAN: Axis = ("mean_ms", "", "mean latency of all clients, ms");
const CPU: Axis = ("cpu_us", "", "µs of CPU a put, all replicas");
const BYTES: Axis = ("wide_area_kib", "", "KiB a put, both directions");
const CLIENT: &str = "the clients' region";
const SIZE: &str = "value size";
const TIME: &str = "seconds since São Paulo's clients began";
const PUT: &str = "put";

const fn plot(
    experiment: Experiment,
    name: &'static str,
    title: &'static str,
    measure: &'static str,
    x: &'static str,
    y: Axis,
) -> Plot {
    Plot { experiment, title, name, measure, x, y }
}

#[rustfmt::skip]
pub const ALL: &[Plot] = &[
    plot(Emulator, "error", "The emulator's error in a round trip", "round trip", "from Virginia to", ERROR),
    plot(Wan, "writes", "Write latency, one region at a time", PUT, CLIENT, LATENCY),
    plot(Writes, "latency", "Write latency by client and leader location", PUT, CLIENT, LATENCY),
    plot(Reads, "strong", "Strong read latency", "strong read", CLIENT, LATENCY),
    plot(Reads, "weak", "Weak read latency", "weak read", CLIENT, LATENCY),
    plot(Modularity, "latency", "Write latency with four, one and no execution groups", PUT, CLIENT, LATENCY),
    plot(Channels, "throughput", "Channel throughput", PUT, SIZE, RATE),
    plot(Channels, "cpu", "Channel CPU", PUT, SIZE, CPU),
    plot(Channels, "bytes", "Channel wide-area traffic", PUT, SIZE, BYTES),
    plot(Joining, "writes", "Writes as São Paulo joins", "put over time", TIME, MEAN),
    plot(Joining, "reads", "Weak reads as São Paulo joins", "weak read over time", TIME, MEAN),
    plot(TwoFaults, "latency", "Write latency with f = 2", PUT, CLIENT, LATENCY),
];

impl Plot {
    pub fn file(&self) -> String {
        format!("{}-{}.svg", self.experiment, self.name)
    }

    fn figures<'a>(&self, results: &'a Results) -> Vec<&'a Figure> {
        results.figures(self.experiment, self.measure).filter(|figure| figure.values.contains_key(self.y.0)).collect()
    }

    pub fn has_figures(&self, results: &Results) -> bool {
        !self.figures(results).is_empty()
    }

    pub fn draw(&self, results: &Results) -> Result<String> {
        let figures = self.figures(results);
        let labels: Vec<String> = figures.iter().map(|figure| with_names(&figure.case)).collect();
        let groups = if self.x == TIME { Vec::new() } else { distinct(labels.iter().map(String::as_str)) };
        let point = |(figure, label): (&&Figure, &String)| {
            let x = groups.iter().position(|group| group == label).map(|at| at as f64).or(label.parse().ok())?;
            Some(Point { x, y: figure.values[self.y.0], whisker: figure.values.get(self.y.1).copied() })
        };
        let series = |system: &str| {
            let own = figures.iter().zip(&labels).filter(|(figure, _)| figure.system == system);
            Series { name: with_names(system), points: own.filter_map(point).collect() }
        };
        let mut systems = distinct(figures.iter().map(|figure| figure.system.as_str()));
        // Spider has the same colour in every plot.
        systems.sort_by_key(|system| !system.starts_with("Spider"));
        draw::chart(self.title, [self.x, self.y.2], &groups, &systems.into_iter().map(series).collect::<Vec<_>>())
    }
}
