//! From an edited topology to the next era: its file, and a folder for each newcomer.

use std::path::PathBuf;

use spider_client::proto::Seat;
use spider_client::{Genesis, PublicKey};

use super::era_file::Contents;
use super::folder::update;
use super::group_file::Entry;
use super::topology::first_incarnation;
use super::{EraFile, Folder, Settings, Topology, VERSION};
use crate::failure::{Failure, Result};

/// A seat with the era whose file has it, and the incarnation that its key was made for.
type DraftedSeat = (u64, Seat, Option<[u64; 2]>);

pub struct Draft {
    pub file: PathBuf,
    /// The era before it.
    pub before: Genesis,
    /// Their folders, within the deployment's.
    pub newcomers: Vec<String>,
    /// A line for each difference.
    pub changes: Vec<String>,
}

impl Folder {
    pub fn era_file(&self, number: u64) -> PathBuf {
        self.path.join(format!("era-{number}.toml"))
    }

    /// Where a member's folder is made, since its namesake still has the usual one.
    pub fn newcomer(era: u64, name: &str) -> String {
        format!("era-{era}/{name}")
    }

    /// The seats of every file up to this era.
    fn drafted_seats(&self, last: u64) -> Result<Vec<DraftedSeat>> {
        let mut seats = Vec::new();
        for number in (1..=last).filter(|number| self.era_file(*number).exists()) {
            let file = EraFile::load(&self.era_file(number))?;
            seats.extend(file.seats.into_iter().map(|(seat, incarnation)| (number, seat, incarnation)));
        }
        Ok(seats)
    }

    /// Writes the next era, if the topology differs from the newest one that the folder knows. Newcomers keep the keys
    /// of an earlier run.
    pub fn draft(&self, topology: &Topology) -> Result<Option<Draft>> {
        let (before, agreement) = (self.genesis()?, &topology.agreement);
        if agreement.executes != before.hosts_application() {
            return Err(Failure::usage(
                "`executes` can never change; undo that, or start a new cluster in an empty folder",
            ));
        }
        let number = before.era() + 1;
        let drafted = self.drafted_seats(number)?;
        let key_of = |seat: &Seat| PublicKey::parse(&seat.member.as_ref()?.key);
        let incarnation = |key: &PublicKey| {
            let found = drafted.iter().find(|(_, seat, _)| key_of(seat) == Some(*key));
            found.and_then(|(.., incarnation)| *incarnation).or(Some([first_incarnation(); 2]))
        };
        let staying =
            |seat| before.agreement_keys().get(seat).filter(|key| incarnation(key) == agreement.incarnation_of(seat));
        let changes = changes(topology, &before, |seat| staying(seat).is_some())?;
        if changes.is_empty() {
            return Ok(None);
        }
        let (mut replicas, mut newcomers) = (Vec::new(), Vec::new());
        for (seat, replica) in agreement.members().enumerate() {
            let folder = Self::newcomer(number, &replica.name);
            let mut earlier = drafted.iter().filter(|(era, ..)| *era == number).filter_map(|(_, seat, _)| key_of(seat));
            let kept = earlier
                .nth(seat)
                .filter(|key| before.index_of(key).is_none() && incarnation(key) == agreement.incarnation_of(seat));
            let key = staying(seat).copied().or(kept).map_or_else(|| self.new_key_and_volume(&folder), Ok)?;
            if staying(seat).is_none() && self.holds_key(&folder, &key) {
                let mut config = self.configure(&replica, Some(&key), topology, &before);
                config.joins_agreement = true;
                config.agreement =
                    (0..).zip(config.agreement).filter_map(|(seat, at)| staying(seat).and(Some(at))).collect();
                update(&self.replica_config(&folder), &config.to_toml()?)?;
            }
            newcomers.extend(staying(seat).is_none().then_some(folder));
            let region = Some(replica.region.to_owned());
            let mut entry = Entry::new(replica, &key);
            (entry.region, entry.incarnation) = (region, agreement.incarnation_of(seat));
            replicas.push(entry);
        }
        let (cluster, parameters) = (before.cluster_id().to_string(), topology.parameters.clone());
        let contents = Contents { version: VERSION, cluster, era: number, parameters, replicas };
        update(&self.era_file(number), &toml::to_string(&contents).map_err(Failure::usage)?)?;
        Ok(Some(Draft { file: self.era_file(number), before, newcomers, changes }))
    }
}

fn changes(topology: &Topology, before: &Genesis, stays: impl Fn(usize) -> bool) -> Result<Vec<String>> {
    let (founders, mut changes) = (before.founders(), Vec::new());
    for (seat, replica) in topology.agreement.members().enumerate() {
        let change = match founders.get(seat) {
            None => "joins",
            Some(_) if !stays(seat) => "is replaced",
            Some(founder) if founder.heavy != replica.place.heavy => "gets another weight",
            Some(_) => continue,
        };
        changes.push(format!("{} {change}", replica.name));
    }
    let leavers = founders.iter().skip(topology.agreement.replicas.len());
    changes.extend(leavers.map(|founder| format!("{} leaves", founder.name)));
    let parameters = topology.parameters.over(before.parameters().clone());
    if parameters != *before.parameters() {
        let checked = topology.parameters.check_new();
        checked.map_err(|(name, message)| Failure::usage(format!("key `parameters.{name}`: {message}")))?;
        let both = Settings::list(&parameters).into_iter().zip(Settings::list(before.parameters()));
        changes
            .extend(both.filter(|(new, old)| new != old).map(|((name, value), _)| format!("{name} becomes {value}")));
    }
    Ok(changes)
}
