//! The options that shape a new deployment.

use serde::{Deserialize, Serialize};
use spider_core::limits::MAX_FAULTS;

use crate::deployment::{Agreement, Channel, Place, Region, Settings, Topology, VERSION};
use crate::failure::{Failure, Result};

/// An option that is left out has its default in a new folder, and its first value in one that is resumed.
#[derive(Clone, Debug, Default, clap::Args, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[command(next_help_heading = "Shape of a new deployment")]
pub struct Shape {
    /// The regions; the first is home, and has the agreement group [default: virginia,tokyo]
    #[arg(long, value_name = "REGION,…", value_delimiter = ',')]
    regions: Vec<String>,
    /// How many replicas of each group may fail or lie [default: 1]
    #[arg(long, value_name = "F", value_parser = faults)]
    pub faults: Option<usize>,
    /// How groups talk to the agreement group [default: rc]
    #[arg(long, value_name = "KIND")]
    pub channel: Option<Channel>,
    /// Only these regions get an execution group, and the others only clients [default: all]
    #[arg(long, value_name = "REGION,…", value_delimiter = ',', conflicts_with = "agreement_executes")]
    groups: Vec<String>,
    /// The agreement group holds the data itself, and regions have only clients
    #[arg(long)]
    agreement_executes: bool,
    /// One agreement replica in each of these regions; the first leads [default: all at home]
    #[arg(long, value_name = "REGION,…", value_delimiter = ',')]
    agreement: Vec<String>,
    /// With more than 3f+1 agreement replicas: the regions of the 2f whose votes weigh more
    #[arg(long, value_name = "REGION,…", value_delimiter = ',', requires = "agreement")]
    heavy: Vec<String>,
    /// Puts single replicas elsewhere than their group, as in tokyo-2=seoul
    #[arg(long, value_name = "REPLICA=REGION,…", value_delimiter = ',')]
    place: Vec<String>,
    /// Sets parameters of the genesis, as in checkpoint_batches=64
    #[arg(long, value_name = "NAME=NUMBER,…", value_delimiter = ',')]
    set: Vec<String>,
}

pub fn faults(text: &str) -> Result<usize, String> {
    text.parse()
        .ok()
        .filter(|faults| (1..=MAX_FAULTS).contains(faults))
        .ok_or(format!("give a number from 1 to {MAX_FAULTS}"))
}

impl Shape {
    pub fn with_defaults(mut self) -> Self {
        if self.regions.is_empty() {
            self.regions = vec!["virginia".into(), "tokyo".into()];
        }
        let heavy = self.agreement.iter().filter(|region| self.heavy.contains(region)).count();
        let implied = if heavy > 0 { heavy / 2 } else { self.agreement.len().saturating_sub(1) / 3 };
        self.faults.get_or_insert(implied.max(1));
        self.channel.get_or_insert_default();
        self
    }

    pub fn faults(&self) -> usize {
        self.faults.unwrap_or(1)
    }

    pub fn channel(&self) -> Channel {
        self.channel.unwrap_or_default()
    }

    /// The first option given here that a deployment made with `first` does not have.
    pub fn conflict(&self, first: &Self, now: &Topology) -> Option<&'static str> {
        let differs = |given: &[String], first: &[String]| !given.is_empty() && given != first;
        let present: Vec<_> = now.regions.iter().map(|region| region.name.clone()).collect();
        let conflicts = [
            ("--regions", differs(&self.regions, &first.regions) && self.regions != present),
            ("--faults", self.faults.is_some() && self.faults != first.faults),
            ("--channel", self.channel.is_some() && self.channel != first.channel),
            ("--groups", differs(&self.groups, &first.groups)),
            ("--agreement-executes", self.agreement_executes && !first.agreement_executes),
            ("--agreement", differs(&self.agreement, &first.agreement)),
            ("--heavy", differs(&self.heavy, &first.heavy)),
            ("--place", differs(&self.place, &first.place)),
            ("--set", differs(&self.set, &first.set)),
        ];
        conflicts.into_iter().find(|(_, conflicts)| *conflicts).map(|(option, _)| option)
    }

    /// The replicas have no addresses yet.
    pub fn topology(&self) -> Result<Topology> {
        for (option, chosen, list, known) in [
            ("--groups", &self.groups, "--regions", &self.regions),
            ("--heavy", &self.heavy, "--agreement", &self.agreement),
        ] {
            if let Some(stranger) = chosen.iter().find(|region| !known.contains(region)) {
                return Err(Failure::usage(format!("{option} names {stranger:?}, which is not in {list}")));
            }
        }
        let region = |name: &String| {
            let has_group = !self.agreement_executes && (self.groups.is_empty() || self.groups.contains(name));
            let size = if has_group { 2 * self.faults() + 1 } else { 0 };
            Region { channel: self.channel(), replicas: vec![Place::default(); size], ..Region::of_clients(name) }
        };
        let mut topology = Topology {
            version: VERSION,
            parameters: Settings::from_assignments("--set", &self.set).map_err(Failure::usage)?,
            agreement: Agreement {
                region: self.regions[0].clone(),
                executes: self.agreement_executes,
                incarnation: None,
                replicas: self.founders()?,
            },
            regions: self.regions.iter().map(region).collect(),
        };
        for assignment in &self.place {
            let (place, region) = find_place(&mut topology, assignment).ok_or_else(|| {
                Failure::usage(format!(
                    "--place: {assignment:?} is not REPLICA=REGION for a replica of this deployment"
                ))
            })?;
            place.region = Some(region.into());
        }
        Ok(topology)
    }

    fn founders(&self) -> Result<Vec<Place>> {
        if self.agreement.is_empty() {
            return Ok(vec![Place::default(); 3 * self.faults() + 1]);
        }
        let implied = Self { faults: None, ..self.clone() }.with_defaults().faults();
        if implied != self.faults() {
            return Err(Failure::usage(format!(
                "the replicas of --agreement tolerate {implied} faults, which is not --faults"
            )));
        }
        let place = |region: &String| Place {
            region: Some(region.clone()),
            heavy: self.heavy.contains(region),
            ..Place::default()
        };
        Ok(self.agreement.iter().map(place).collect())
    }
}

fn find_place<'a>(topology: &'a mut Topology, assignment: &'a str) -> Option<(&'a mut Place, &'a str)> {
    let (replica, region) = assignment.split_once('=')?;
    let (group, index) = replica.rsplit_once('-')?;
    let places = match group {
        "agreement" => &mut topology.agreement.replicas,
        _ => &mut topology.regions.iter_mut().find(|region| region.name == group)?.replicas,
    };
    Some((places.get_mut(index.parse::<usize>().ok()?)?, region))
}
