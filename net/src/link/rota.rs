//! Whose message is read next.

use std::collections::{BTreeSet, HashMap, VecDeque};

use spider_core::crypto::PublicKey;
use spider_core::limits::KIB;

use super::LinkId;

/// What a message costs beside its bytes.
const MESSAGE_COST: usize = 4 * KIB;

/// The readable links of one class of peer. Keys get equal shares of the class's budget, however many links they have
/// and however large their messages are (start-time fair queueing).
pub struct Rota {
    budget: i64,
    /// What is left for this turn. A large message leaves a debt for the next ones.
    credit: i64,
    /// What the key that was served last had spent. A key that was idle starts from here.
    clock: u64,
    shares: HashMap<PublicKey, Share>,
    order: BTreeSet<(u64, PublicKey)>,
}

#[derive(Default)]
struct Share {
    spent: u64,
    links: VecDeque<LinkId>,
}

impl Rota {
    pub fn new(budget: usize) -> Self {
        Self { budget: budget as i64, credit: 0, clock: 0, shares: HashMap::new(), order: BTreeSet::new() }
    }

    pub fn begin_turn(&mut self) {
        self.credit = (self.credit + self.budget).min(self.budget);
    }

    pub fn is_idle(&self) -> bool {
        self.order.is_empty()
    }

    pub fn add(&mut self, key: PublicKey, link: LinkId) {
        let share = self.shares.entry(key).or_default();
        if share.links.is_empty() {
            share.spent = share.spent.max(self.clock);
            self.order.insert((share.spent, key));
        }
        share.links.push_back(link);
    }

    /// Takes out the link to read. `add` it again if it may have more.
    pub fn take(&mut self) -> Option<LinkId> {
        if self.credit <= 0 {
            return None;
        }
        let &(spent, key) = self.order.first()?;
        self.clock = spent;
        let links = &mut self.shares.get_mut(&key)?.links;
        if links.len() == 1 {
            self.order.pop_first();
        }
        links.pop_front()
    }

    pub fn charge(&mut self, key: PublicKey, bytes: usize) {
        let cost = bytes + MESSAGE_COST;
        self.credit -= cost as i64;
        let share = self.shares.entry(key).or_default();
        if self.order.remove(&(share.spent, key)) {
            self.order.insert((share.spent + cost as u64, key));
        }
        share.spent += cost as u64;
    }

    pub fn forget_idle_keys(&mut self) {
        self.shares.retain(|_, share| !share.links.is_empty());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn many_links_and_large_messages_win_no_larger_share() {
        let (modest, many, large) = (PublicKey([1; 32]), PublicKey([2; 32]), PublicKey([3; 32]));
        let mut links = vec![(modest, 100), (large, 100 * KIB)];
        links.extend([(many, 100); 50]);
        let mut rota = Rota::new(1024 * KIB);
        links.iter().zip(0..).for_each(|((key, _), link)| rota.add(*key, link));
        let mut spent = HashMap::<PublicKey, usize>::new();
        for _ in 0..30 {
            rota.begin_turn();
            while let Some(link) = rota.take() {
                let (key, bytes) = links[link as usize];
                *spent.entry(key).or_default() += bytes + MESSAGE_COST;
                rota.charge(key, bytes);
                rota.add(key, link);
            }
        }
        for key in [modest, many, large] {
            assert!(spent[&key].abs_diff(10 * 1024 * KIB) < 110 * KIB, "{spent:?}");
        }
    }
}
