//! All quorum arithmetic.

use crate::canary::Canary;
use crate::types::{ReplicaIndex, View};

/// The voting rules of the agreement group.
///
/// Of n replicas, a quorum is any ⌈(n+f+1)/2⌉, which is 2f+1 of 3f+1. With Δ spare replicas, votes can instead be weighted
/// as in WHEAT (Sousa and Bessani): 2f replicas weigh 1+Δ/f and the rest 1, and a quorum weighs one more than the heavy
/// ones together. Weights are scaled by f to stay whole. Either way two quorums share f+1 replicas, and any f replicas
/// can be missing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Quorums {
    faults: usize,
    weights: Vec<usize>,
    threshold: usize,
}

impl Quorums {
    /// `heavy` has one flag for each replica: none is set, or 2f of more than 3f+1.
    pub fn new(faults: usize, heavy: &[bool]) -> Option<Self> {
        let spares = heavy.len().checked_sub(3 * faults + 1)?;
        let threshold = match heavy.iter().filter(|heavy| **heavy).count() {
            _ if faults == 0 => return None,
            0 => faults * (heavy.len() + faults + 1).div_ceil(2),
            count if count == 2 * faults && spares > 0 => 2 * faults * (faults + spares) + faults,
            _ => return None,
        };
        let weights = heavy.iter().map(|&heavy| if heavy { faults + spares } else { faults }).collect();
        Some(Self { faults, weights, threshold })
    }

    pub fn faults(&self) -> usize {
        self.faults
    }

    pub fn size(&self) -> usize {
        self.weights.len()
    }

    pub fn leader(&self, view: View) -> ReplicaIndex {
        (view.0 % self.size() as u64) as ReplicaIndex
    }

    /// The voters must be distinct.
    pub fn is_quorum(&self, voters: impl IntoIterator<Item = ReplicaIndex>) -> bool {
        let slack = if Canary::QuorumOneTooSmall.is_loose() { self.faults } else { 0 };
        voters.into_iter().filter_map(|voter| self.weights.get(voter)).sum::<usize>() + slack >= self.threshold
    }
}

/// The faults that an execution group of 2f+1 tolerates.
pub fn execution_faults(size: usize) -> usize {
    size.saturating_sub(1) / 2
}

/// The (f+1)-highest value, which at least one correct replica has reached.
pub fn vouched<T: Ord>(values: impl IntoIterator<Item = T>, faults: usize) -> Option<T> {
    let mut values: Vec<T> = values.into_iter().collect();
    values.sort_unstable_by(|a, b| b.cmp(a));
    values.into_iter().nth(faults)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quorums_share_a_correct_replica_and_survive_any_f_failures() {
        let shapes = [(1, 0), (2, 0), (1, 1), (1, 2), (2, 1), (2, 2)];
        for ((faults, spares), is_weighted) in shapes.into_iter().flat_map(|shape| [(shape, false), (shape, true)]) {
            let size = 3 * faults + 1 + spares;
            let heavy: Vec<bool> = (0..size).map(|replica| is_weighted && spares > 0 && replica < 2 * faults).collect();
            let rules = Quorums::new(faults, &heavy).unwrap();
            let is_quorum = |set: &u32| rules.is_quorum((0..size).filter(|replica| set >> replica & 1 == 1));
            let quorums: Vec<u32> = (0..1 << size).filter(is_quorum).collect();
            for a in &quorums {
                assert!(quorums.iter().all(|b| (a & b).count_ones() as usize > faults));
            }
            assert!(
                (0..1u32 << size).filter(|set| set.count_ones() as usize == size - faults).all(|set| is_quorum(&set))
            );
        }
    }

    #[test]
    fn six_or_nine_replicas_in_three_zones_survive_the_loss_of_any() {
        for (faults, size) in [(1, 6), (2, 9)] {
            let rules = Quorums::new(faults, &vec![false; size]).unwrap();
            assert!((0..3).all(|lost| rules.is_quorum((0..size).filter(|replica| replica % 3 != lost))));
        }
    }

    #[test]
    fn f_liars_cannot_raise_the_vouched_value() {
        assert_eq!(vouched([3, u64::MAX, 5], 1), Some(5));
        assert_eq!(vouched([u64::MAX], 1), None);
    }
}
