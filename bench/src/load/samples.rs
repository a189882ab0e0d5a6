//! The operations of one run, and their summary.

use std::time::{Duration, Instant};

use super::Op;
use crate::figures::Run;
use crate::statistics::{mean, percentile, sorted};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    Done,
    /// As overload. Nothing was applied.
    Refused,
    Failed(String),
}

#[derive(Clone, Debug)]
pub struct Sample {
    /// The index of its target.
    pub lane: usize,
    pub began: Instant,
    pub latency: Duration,
    pub outcome: Outcome,
}

pub struct Samples {
    pub all: Vec<Sample>,
    /// How long operations were started.
    pub sending: Duration,
    /// Until the last had ended.
    pub elapsed: Duration,
}

impl Samples {
    pub fn done(&self) -> usize {
        self.all.iter().filter(|sample| sample.outcome == Outcome::Done).count()
    }

    /// Each acknowledged put makes one revision, a failed one may have, and nothing else makes any.
    pub fn check_revisions(&self, op: Op, made: i64) -> Option<String> {
        let not_refused = self.all.iter().filter(|sample| sample.outcome != Outcome::Refused).count();
        let expected = if op.writes() { self.done() as i64..=not_refused as i64 } else { 0..=0 };
        (!expected.contains(&made)).then(|| format!("{} acknowledged puts made {made} revisions", expected.start()))
    }

    /// Adds the figures of the chosen samples to `run`. Rates and latencies are of the operations that succeeded.
    pub fn summary(&self, mut run: Run, chosen: impl Fn(&Sample) -> bool) -> Run {
        let (mut millis, mut errors, mut refused) = (Vec::new(), Vec::new(), 0);
        for sample in self.all.iter().filter(|sample| chosen(sample)) {
            match &sample.outcome {
                Outcome::Done => millis.push(sample.latency.as_secs_f64() * 1000.0),
                Outcome::Refused => refused += 1,
                Outcome::Failed(error) => errors.push(error),
            }
        }
        let millis = sorted(millis);
        run.set("ops", millis.len() as f64);
        run.set("errors", errors.len() as f64);
        run.set("refused", refused as f64);
        run.set("per_s", millis.len() as f64 / self.elapsed.as_secs_f64());
        run.set("offered_per_s", (millis.len() + errors.len() + refused) as f64 / self.sending.as_secs_f64());
        run.set("mean_ms", mean(&millis));
        for percent in [50, 90, 99] {
            run.set(format!("p{percent}_ms"), percentile(&millis, percent));
        }
        run.problems.extend(errors.first().map(|first| format!("{} errors, the first: {first}", errors.len())));
        run.problems.extend(millis.is_empty().then(|| "no operation succeeded".into()));
        run
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn samples() -> Samples {
        let outcomes =
            [(10, Outcome::Done), (30, Outcome::Done), (0, Outcome::Refused), (1, Outcome::Failed("x".into()))];
        let sample =
            |(ms, outcome)| Sample { lane: 0, began: Instant::now(), latency: Duration::from_millis(ms), outcome };
        Samples { all: outcomes.map(sample).into(), sending: Duration::from_secs(1), elapsed: Duration::from_secs(2) }
    }

    #[test]
    fn failures_are_counted_and_improve_no_figure() {
        let run = samples().summary(Run::default(), |_| true);
        let values =
            ["ops", "errors", "refused", "per_s", "offered_per_s", "p50_ms", "mean_ms"].map(|name| run.get(name));
        assert_eq!(values, [2.0, 1.0, 1.0, 1.0, 4.0, 10.0, 20.0].map(Some));
        assert_eq!(run.problems, ["1 errors, the first: x"]);
        assert_eq!(samples().summary(Run::default(), |_| false).problems, ["no operation succeeded"]);
    }

    #[test]
    fn a_lost_put_and_an_applied_refusal_are_both_found() {
        let is_sound = |op, made| samples().check_revisions(op, made).is_none();
        assert_eq!([1, 2, 3, 4].map(|made| is_sound(Op::Put, made)), [false, true, true, false]);
        assert_eq!([0, 1].map(|made| is_sound(Op::WeakRead, made)), [true, false]);
    }
}
