//! An operator replaces a replica that is reported as a liar, so such a report must be true.

use std::collections::BTreeSet;

use spider_core::proto::Offence;

use super::violation;

#[derive(Default)]
pub struct Offences {
    faulty: BTreeSet<String>,
}

impl Offences {
    pub fn excuse(&mut self, name: &str) {
        self.faulty.insert(name.to_owned());
    }

    pub fn reported(&self, by: &str, offences: &[Offence]) {
        // Reports do not tell clients apart.
        let is_slander =
            |offence: &&Offence| offence.lie && offence.peer != "client" && !self.faulty.contains(&offence.peer);
        if let Some(Offence { peer, reason, .. }) = offences.iter().find(is_slander) {
            violation!(Blame, "{by} reports the correct {peer} as a liar: {reason}");
        }
    }
}
