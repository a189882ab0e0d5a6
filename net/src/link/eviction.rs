//! Which client connections to close when they are too many, or hold too much.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use spider_core::crypto::PublicKey;
use spider_core::limits::MIB;

use super::LinkId;

/// What the connections of one class may use together.
#[derive(Clone, Copy)]
pub struct Allowance {
    pub connections: usize,
    pub bytes: usize,
}

pub const KNOWN_CLIENTS: Allowance = Allowance { connections: 2048, bytes: 128 * MIB };
/// Enough to be told that one is unknown, and to wait for a replica that has not caught up with the registry.
pub const STRANGERS: Allowance = Allowance { connections: 64, bytes: 8 * MIB };

/// Gives up one connection after another of whichever key uses the most, until `limit` holds. A key's largest
/// connection goes first, and among equals the oldest.
pub fn over_limit(uses: &[(PublicKey, LinkId, usize)], limit: usize) -> Vec<LinkId> {
    let mut total: usize = uses.iter().map(|(.., amount)| amount).sum();
    let mut closed = Vec::new();
    if total <= limit {
        return closed;
    }
    let mut by_key = BTreeMap::<PublicKey, (usize, Vec<(usize, Reverse<LinkId>)>)>::new();
    for &(key, link, amount) in uses {
        let (sum, links) = by_key.entry(key).or_default();
        *sum += amount;
        links.push((amount, Reverse(link)));
    }
    by_key.values_mut().for_each(|(_, links)| links.sort_unstable());
    while total > limit
        && let Some((sum, links)) = by_key.values_mut().max_by_key(|(sum, links)| (*sum, links.last().copied()))
        && let Some((amount, link)) = links.pop()
    {
        *sum -= amount;
        total -= amount;
        closed.push(link.0);
    }
    closed
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_key_that_uses_the_most_pays() {
        let (a, b) = (PublicKey([1; 32]), PublicKey([2; 32]));
        let uses = [(a, 0, 5), (b, 1, 3), (b, 2, 4), (b, 3, 3)];
        assert_eq!(over_limit(&uses, 15), [0; 0]);
        assert_eq!(over_limit(&uses, 8), [2, 1]);
        assert_eq!(over_limit(&uses, 7), [2, 1, 0]);
    }
}
