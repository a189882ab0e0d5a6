//! Which replicas there are, and where.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;

use serde::{Deserialize, Serialize};
use spider_client::proto::{Founder, Parameters};
use spider_client::{AgreementAddress, ConfigError, Genesis, PublicKey};
use spider_core::genesis::GenesisError;
use spider_core::limits::MAX_FAULTS;
use spider_net::config::{Document, check_dialable};

use super::{Channel, Settings, VERSION};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Topology {
    pub version: u32,
    #[serde(default)]
    pub parameters: Settings,
    pub agreement: Agreement,
    #[serde(default)]
    pub regions: Vec<Region>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Agreement {
    pub region: String,
    /// Spider-0E: this group holds the data itself.
    #[serde(default)]
    pub executes: bool,
    /// Another number gives every replica a new key and an empty volume, in the next era.
    pub incarnation: Option<u64>,
    /// The first leads the first view.
    pub replicas: Vec<Place>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Region {
    pub name: String,
    #[serde(default)]
    pub channel: Channel,
    #[serde(default = "first_incarnation")]
    pub incarnation: u64,
    /// Its execution group. A region without one has only clients.
    #[serde(default)]
    pub replicas: Vec<Place>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Place {
    pub address: String,
    pub external_address: Option<String>,
    pub listen: Option<SocketAddr>,
    pub http: Option<SocketAddr>,
    /// Where it is, if not with its group.
    pub region: Option<String>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub heavy: bool,
    /// As the agreement group's, for this one of its replicas.
    pub incarnation: Option<u64>,
}

/// A place with the name and the region that follow from its group.
pub struct Replica<'a> {
    pub name: String,
    pub region: &'a str,
    pub place: &'a Place,
}

/// The key at fault, as a topology file spells it, and what is wrong with it.
pub type Flaw = (String, String);

pub(super) fn first_incarnation() -> u64 {
    1
}

fn replicas<'a>(group: &'a str, region: &'a str, places: &'a [Place]) -> impl Iterator<Item = Replica<'a>> {
    let replica = move |(index, place): (usize, &'a Place)| Replica {
        name: format!("{group}-{index}"),
        region: place.region.as_deref().unwrap_or(region),
        place,
    };
    places.iter().enumerate().map(replica)
}

impl Agreement {
    pub fn members(&self) -> impl Iterator<Item = Replica<'_>> {
        replicas("agreement", &self.region, &self.replicas)
    }

    /// The group's, and that of the replica in this place.
    pub fn incarnation_of(&self, seat: usize) -> Option<[u64; 2]> {
        Some([self.incarnation, self.replicas.get(seat)?.incarnation].map(|given| given.unwrap_or(first_incarnation())))
    }

    pub fn addresses(&self) -> Vec<AgreementAddress> {
        let entry = |Replica { name, region, place }| AgreementAddress {
            name,
            region: region.into(),
            address: place.address.clone(),
            external_address: place.external_address.clone(),
        };
        self.members().map(entry).collect()
    }
}

impl Region {
    pub fn of_clients(name: &str) -> Self {
        Self { name: name.into(), channel: Channel::default(), incarnation: first_incarnation(), replicas: Vec::new() }
    }

    pub fn members(&self) -> impl Iterator<Item = Replica<'_>> {
        replicas(&self.name, &self.name, &self.replicas)
    }
}

impl Place {
    /// Unless it is given: the port of the address, on every interface, or on loopback alone for a loopback address.
    pub fn listen_address(&self) -> SocketAddr {
        self.listen.unwrap_or_else(|| match self.address.parse::<SocketAddr>() {
            Ok(address) if address.ip().is_loopback() => address,
            Ok(SocketAddr::V6(address)) => SocketAddr::new(IpAddr::V6(Ipv6Addr::UNSPECIFIED), address.port()),
            _ => {
                let port = self.address.rsplit_once(':').and_then(|(_, port)| port.parse().ok());
                SocketAddr::new(IpAddr::V4(Ipv4Addr::UNSPECIFIED), port.expect("addresses are checked"))
            }
        })
    }

    fn check_ports(&self) -> Result<(), (&'static str, &'static str)> {
        let listen = self.listen_address();
        let overlaps = |ip: IpAddr| ip == listen.ip() || ip.is_unspecified() || listen.ip().is_unspecified();
        if listen.port() == 0 {
            Err(("listen", "with port 0 nobody could find the replica; give the port that its address leads to"))
        } else if self.http.is_some_and(|http| http.port() == listen.port() && overlaps(http.ip())) {
            Err(("http", "the replica listens on this port itself; give another"))
        } else {
            Ok(())
        }
    }
}

impl Topology {
    /// `is_new` says that the cluster has no genesis yet.
    pub fn load(path: &Path, is_new: bool) -> Result<Self, ConfigError> {
        let document = Document::read(path)?;
        document.require_version(VERSION)?;
        let topology: Self = document.parse()?;
        if is_new {
            let checked = topology.parameters.check_new();
            checked.map_err(|(name, message)| document.error(&format!("parameters.{name}"), message))?;
            let seats = 0..topology.agreement.replicas.len();
            if seats.filter_map(|seat| topology.agreement.incarnation_of(seat)).any(|it| it != [first_incarnation(); 2])
            {
                return Err(document.error("agreement", "founders are the first incarnation; leave `incarnation` out"));
            }
        }
        topology.check().map_err(|(key, message)| document.error(&key, message))?;
        Ok(topology)
    }

    pub fn members(&self) -> impl Iterator<Item = Replica<'_>> {
        self.agreement.members().chain(self.regions.iter().flat_map(Region::members))
    }

    /// The regions that get a client's config: those that are listed, and home.
    pub fn client_regions(&self) -> BTreeSet<&str> {
        self.regions.iter().map(|region| region.name.as_str()).chain([self.agreement.region.as_str()]).collect()
    }

    /// Gives the genesis for these keys: the admin's, and then the agreement replicas' in order.
    pub fn genesis(&self, keys: &[PublicKey], base: Parameters) -> Result<Genesis, GenesisError> {
        let founder = |(replica, key): (Replica, &PublicKey)| Founder {
            name: replica.name,
            key: key.to_bytes(),
            heavy: replica.place.heavy,
        };
        let founders = self.agreement.members().zip(&keys[1..]).map(founder).collect();
        Genesis::new(founders, keys[0], self.agreement.executes, self.parameters.over(base))
    }

    /// The defaults suit an agreement group within one region. Across regions a slot takes hundreds of milliseconds.
    pub fn default_parameters(&self) -> Parameters {
        let regions: BTreeSet<_> = self.agreement.members().map(|replica| replica.region).collect();
        let near = Genesis::default_parameters();
        if regions.len() > 1 {
            Parameters { view_timeout_ms: 4000, clock_bound_ms: 3000, pipeline: 64, ..near }
        } else {
            near
        }
    }

    /// A genesis with keys that nobody has, to try its rules.
    pub fn trial_genesis(&self) -> Result<Genesis, GenesisError> {
        let stand_in = |index: usize| PublicKey(spider_core::crypto::Digest::of(&index.to_be_bytes()).0);
        let stand_ins: Vec<_> = (0..=self.agreement.replicas.len()).map(stand_in).collect();
        self.genesis(&stand_ins, self.default_parameters())
    }

    pub fn check(&self) -> Result<(), Flaw> {
        let flaw = |key: String| move |message| (key, message);
        self.trial_genesis().map_err(|error| {
            let key = if matches!(error, GenesisError::Parameter(_)) { "parameters" } else { "agreement.replicas" };
            (key.to_owned(), error.to_string())
        })?;
        check_name(&self.agreement.region).map_err(flaw("agreement.region".into()))?;
        let mut taken = BTreeSet::new();
        check_places("agreement", self.agreement.members(), &mut taken)?;
        for (index, region) in self.regions.iter().enumerate() {
            let (key, name) = (format!("regions[{index}]"), &region.name);
            check_name(name).map_err(flaw(format!("{key}.name")))?;
            if self.regions[..index].iter().any(|earlier| earlier.name == *name) {
                return Err((format!("{key}.name"), format!("the region {name:?} is listed twice")));
            }
            self.check_group(region).map_err(flaw(format!("{key}.replicas")))?;
            check_places(&key, region.members(), &mut taken)?;
        }
        Ok(())
    }

    fn check_group(&self, region: &Region) -> Result<(), String> {
        match region.replicas.len() {
            0 => Ok(()),
            _ if self.agreement.executes => Err("the agreement group executes, so regions have only clients".into()),
            _ if region.replicas.iter().any(|place| place.heavy) => Err("only agreement replicas can be heavy".into()),
            _ if region.replicas.iter().any(|place| place.incarnation.is_some()) => {
                Err("an execution group is replaced as a whole; set the region's `incarnation`".into())
            }
            size if size < 3 || size % 2 == 0 || size > 2 * MAX_FAULTS + 1 => Err(format!(
                "an execution group has 2f+1 replicas (3, 5, 7 and so on, up to {}), not {size}",
                2 * MAX_FAULTS + 1
            )),
            _ => Ok(()),
        }
    }
}

/// Regions may use the same private addresses, so an address is taken only within its region. An external one has none.
fn check_places<'a>(
    group: &str,
    members: impl Iterator<Item = Replica<'a>>,
    taken: &mut BTreeSet<(Option<&'a str>, &'a str)>,
) -> Result<(), Flaw> {
    for (index, Replica { region, place, .. }) in members.enumerate() {
        let flaw = |field: &'static str| move |message| (format!("{group}.replicas[{index}].{field}"), message);
        check_name(region).map_err(flaw("region"))?;
        check_dialable(&place.address).map_err(flaw("address"))?;
        place.external_address.as_deref().map_or(Ok(()), check_dialable).map_err(flaw("external_address"))?;
        let external = place.external_address.as_deref().map(|address| ("external_address", None, address));
        for (field, scope, address) in [("address", Some(region), &*place.address)].into_iter().chain(external) {
            if !taken.insert((scope, address)) {
                return Err(flaw(field)(format!("another replica has the address {address}")));
            }
        }
        place.check_ports().map_err(|(field, message)| flaw(field)(message.into()))?;
    }
    Ok(())
}

/// Names of regions become names of files.
pub fn check_name(name: &str) -> Result<(), String> {
    let is_allowed = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '-';
    if name == "agreement" {
        Err("\"agreement\" is the agreement group's name; choose another".into())
    } else if (1..=63).contains(&name.len()) && name.chars().all(is_allowed) && !name.starts_with('-') {
        Ok(())
    } else {
        Err(format!(
            "{name:?} cannot name a region; use 1 to 63 lowercase letters, digits and hyphens, such as sao-paulo"
        ))
    }
}
