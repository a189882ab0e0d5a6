//! `dev.toml`: what a folder holds, so that the next run resumes it.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::path::Path;

use serde::{Deserialize, Serialize};
use spider_net::config::{Document, write_private};

use super::eras::Wish;
use super::ports::Ports;
use super::shape::Shape;
use crate::deployment::{Agreement, Place, Region, Topology, VERSION};
use crate::failure::{Failure, Result};

const FILE: &str = "dev.toml";

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct State {
    version: u32,
    /// Groups that the registry may not have yet. Any other that it lacks was removed.
    pub unregistered: BTreeSet<String>,
    pub shape: Shape,
    pub gateways: BTreeMap<String, Gateway>,
    pub topology: Topology,
    /// From before a change of era is proposed until its newcomers have their folders.
    pub succession: Option<Succession>,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Succession {
    pub wish: Wish,
    /// If the cluster then knows nothing of it, it was cancelled.
    pub is_proposed: bool,
    pub agreement: Agreement,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Gateway {
    listen: Option<SocketAddr>,
    http: Option<SocketAddr>,
}

impl Gateway {
    /// Where it serves the etcd API, and where its metrics.
    pub fn addresses(&self) -> [String; 2] {
        [self.listen, self.http].map(|address| address.expect("ports are assigned before use").to_string())
    }
}

impl State {
    pub fn new(shape: Shape) -> Result<Self> {
        let shape = shape.with_defaults();
        let topology = shape.topology()?;
        let groups = topology.regions.iter().filter(|region| !region.replicas.is_empty());
        let unregistered = groups.map(|region| region.name.clone()).collect();
        Ok(Self { version: VERSION, unregistered, shape, gateways: BTreeMap::new(), topology, succession: None })
    }

    pub fn load(dir: &Path) -> Result<Option<Self>> {
        if !dir.join(FILE).exists() {
            return Ok(None);
        }
        let document = Document::read(dir.join(FILE))?;
        document.require_version(VERSION)?;
        let state: Self = document.parse()?;
        state.topology.check().map_err(|(key, message)| document.error(&format!("topology.{key}"), message))?;
        Ok(Some(state))
    }

    pub fn save(&self, dir: &Path) -> Result<()> {
        Ok(write_private(&dir.join(FILE), &toml::to_string(self).map_err(Failure::usage)?)?)
    }

    /// The topology once the change of era has ended.
    pub fn next_topology(&self) -> Topology {
        let agreement = self.succession.as_ref().map_or(&self.topology.agreement, |next| &next.agreement).clone();
        Topology { agreement, ..self.topology.clone() }
    }

    pub fn home(&self) -> &str {
        &self.topology.agreement.region
    }

    pub fn region(&self, name: &str) -> Option<&Region> {
        self.topology.regions.iter().find(|region| region.name == name)
    }

    /// Adds the region if it is new.
    pub fn region_mut(&mut self, name: &str) -> &mut Region {
        let regions = &mut self.topology.regions;
        let index = regions.iter().position(|region| region.name == name).unwrap_or_else(|| {
            regions.push(Region::of_clients(name));
            regions.len() - 1
        });
        &mut regions[index]
    }

    pub fn check(&self, wan: bool) -> Result<()> {
        self.topology.check().map_err(|(_, message)| Failure::usage(message))?;
        let mut regions = self.topology.members().map(|replica| replica.region).chain(self.topology.client_regions());
        regions
            .try_for_each(|region| if wan { spider_net::wan::check_region(region) } else { Ok(()) })
            .map_err(Failure::usage)
    }

    /// Keeps the ports that are ours or can be taken back, and gives every other process free ones.
    pub fn assign_ports(&mut self, ports: &mut Ports) -> Result<()> {
        for region in self.topology.client_regions() {
            self.gateways.entry(region.into()).or_default();
        }
        let Topology { agreement, regions, .. } = &mut self.topology;
        let next = self.succession.as_mut().map(|succession| &mut succession.agreement);
        let seats = next.iter().flat_map(|next| (0..next.replicas.len()).map(|seat| (seat, next.incarnation_of(seat))));
        let stays: Vec<_> = seats.map(|(seat, incarnation)| incarnation == agreement.incarnation_of(seat)).collect();
        let next = next.into_iter().flat_map(|next| next.replicas.iter_mut().enumerate());
        let (staying, newcomers): (Vec<_>, Vec<_>) = next.partition(|(seat, _)| stays[*seat]);
        let executors = regions.iter_mut().flat_map(|region| &mut region.replicas);
        let newcomers = newcomers.into_iter().map(|(_, place)| place);
        let mut places: Vec<&mut Place> = agreement.replicas.iter_mut().chain(executors).chain(newcomers).collect();
        let of_replicas = places.iter_mut().flat_map(|place| [&mut place.listen, &mut place.http]);
        let of_gateways = self.gateways.values_mut().flat_map(|gateway| [&mut gateway.listen, &mut gateway.http]);
        let homeless: Vec<_> =
            of_replicas.chain(of_gateways).filter(|slot| !slot.is_some_and(|address| ports.reclaim(address))).collect();
        for slot in homeless {
            *slot = Some(
                ports
                    .reserve()
                    .map_err(|error| Failure::usage(format!("cannot find a free port on loopback: {error}")))?,
            );
        }
        for place in places {
            place.address = place.listen_address().to_string();
        }
        staying.into_iter().for_each(|(seat, place)| place.clone_from(&agreement.replicas[seat]));
        Ok(())
    }
}
