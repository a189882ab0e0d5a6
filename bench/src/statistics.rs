//! Summaries of samples. No samples give no figure, rather than a zero.

/// By nearest rank: the smallest sample that at least this share of `sorted` does not exceed.
pub fn percentile(sorted: &[f64], percent: usize) -> Option<f64> {
    sorted.get((sorted.len() * percent).div_ceil(100).saturating_sub(1)).copied()
}

pub fn sorted(values: impl IntoIterator<Item = f64>) -> Vec<f64> {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values
}

pub fn median(values: &[f64]) -> Option<f64> {
    let values = sorted(values.iter().copied());
    Some((values.get(values.len() / 2)? + values[(values.len() - 1) / 2]) / 2.0)
}

pub fn mean(values: &[f64]) -> Option<f64> {
    (!values.is_empty()).then(|| values.iter().sum::<f64>() / values.len() as f64)
}

/// Nothing if any is missing, since the missing one may be the largest.
pub fn largest(values: impl IntoIterator<Item = Option<f64>>) -> Option<f64> {
    values.into_iter().collect::<Option<Vec<f64>>>()?.into_iter().reduce(f64::max)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_are_samples_by_nearest_rank() {
        let samples = sorted((1..=10).rev().map(f64::from));
        assert_eq!([0, 50, 90, 91, 100].map(|p| percentile(&samples, p).unwrap()), [1.0, 5.0, 9.0, 10.0, 10.0]);
        assert_eq!(percentile(&[7.0], 99), Some(7.0));
    }

    #[test]
    fn the_median_ignores_an_outlier_and_the_mean_does_not() {
        assert_eq!((median(&[3.0, 95.0, 1.0]), mean(&[3.0, 95.0, 1.0])), (Some(3.0), Some(33.0)));
        assert_eq!(median(&[4.0, 1.0]), Some(2.5));
    }

    #[test]
    fn missing_samples_give_no_figure() {
        assert_eq!([percentile(&[], 50), median(&[]), mean(&[]), largest([]), largest([Some(1.0), None])], [None; 5]);
        assert_eq!(largest([Some(-2.0), Some(-1.0)]), Some(-1.0));
    }
}
