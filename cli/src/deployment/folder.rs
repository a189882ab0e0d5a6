//! The files of a deployment. Writing them again keeps every key, and never brings a `first_start` file back.

use std::fs::{self, DirBuilder};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use spider_client::{ClientConfig, Genesis, PrivateKey, PublicKey};
use spider_core::level::Level;
use spider_net::config::{ReplicaConfig, Source, TextForm, write_private};

use super::topology::Replica;
use super::{GroupFile, Region, Topology};
use crate::chain;
use crate::failure::{Context, Failure, Result};

const KEY: &str = "replica.key";
const FIRST_START: &str = "first_start";
const DATA: &str = "data";

#[derive(Clone)]
pub struct Folder {
    pub path: PathBuf,
    /// Whether the configs ask for emulated wide-area delays.
    pub wan: bool,
}

impl Folder {
    pub fn replica_config(&self, replica: &str) -> PathBuf {
        self.path.join(replica).join("replica.toml")
    }

    pub fn admin_config(&self, region: &str) -> PathBuf {
        self.path.join(format!("{region}.admin.toml"))
    }

    pub fn group_file(&self, region: &str) -> PathBuf {
        self.path.join(format!("{region}.group.toml"))
    }

    fn genesis_file(&self) -> PathBuf {
        self.path.join("genesis")
    }

    fn admin_key(&self) -> PathBuf {
        self.path.join("admin.key")
    }

    pub fn has_genesis(&self) -> bool {
        self.genesis_file().exists()
    }

    /// Once the cluster is founded, the first admin's key may be locked away, or replaced and destroyed.
    pub fn has_admin_key(&self) -> bool {
        self.admin_key().exists()
    }

    /// As of the newest era that the folder knows.
    pub fn genesis(&self) -> Result<Genesis> {
        Ok(Source::File(self.genesis_file()).load()?)
    }

    /// Keeps the chain, if it leads on from the folder's. Returns whether it does.
    pub fn follow(&self, chain: &Genesis) -> Result<bool> {
        let is_news = self.genesis().is_ok_and(|own| chain::leads_on(&own, chain));
        if is_news {
            write_private(&self.genesis_file(), &(chain.to_text() + "\n"))?;
        }
        Ok(is_news)
    }

    pub fn holds_key(&self, folder: &str, key: &PublicKey) -> bool {
        PrivateKey::load(self.path.join(folder).join(KEY)).is_ok_and(|found| found.public_key() == *key)
    }

    /// The folder that has this member's key, unless that has been moved to its machine.
    pub fn folder_of(&self, genesis: &Genesis, name: &str, key: &PublicKey) -> Option<String> {
        let of_newcomers = (1..=genesis.era()).map(|era| Self::newcomer(era, name));
        [name.into()].into_iter().chain(of_newcomers).find(|folder| self.holds_key(folder, key))
    }

    /// Makes what is missing, and brings the configs up to date with a checked topology, which needs no new era.
    pub fn write(&self, topology: &Topology) -> Result<Genesis> {
        let kept_keys = topology.regions.iter().map(|region| self.kept_keys(region)).collect::<Result<Vec<_>>>()?;
        let genesis = if self.has_genesis() { self.genesis()? } else { self.found(topology, Level::NEWEST)? };
        let admin = self.has_admin_key().then(|| PrivateKey::load(self.admin_key())).transpose()?;
        for (region, keys) in topology.regions.iter().zip(kept_keys).filter(|(region, _)| !region.replicas.is_empty()) {
            let keys =
                keys.map_or_else(|| region.members().map(|replica| self.new_key(&replica.name)).collect(), Ok)?;
            update(&self.group_file(&region.name), &GroupFile::text(region, &keys))?;
        }
        for (replica, key) in topology.agreement.members().zip(genesis.agreement_keys()) {
            if let Some(folder) = self.folder_of(&genesis, &replica.name, key) {
                update(
                    &self.replica_config(&folder),
                    &self.configure(&replica, Some(key), topology, &genesis).to_toml()?,
                )?;
            }
        }
        // A folder without its key has been moved to its machine.
        let executors = topology.regions.iter().flat_map(Region::members);
        for replica in executors.filter(|replica| self.path.join(&replica.name).join(KEY).exists()) {
            update(
                &self.replica_config(&replica.name),
                &self.configure(&replica, None, topology, &genesis).to_toml()?,
            )?;
        }
        let Some(admin) = admin else { return Ok(genesis) };
        for region in topology.client_regions() {
            let mut config = ClientConfig::new(region, admin.clone(), genesis.clone(), topology.agreement.addresses());
            let local = topology.regions.iter().flat_map(Region::members).filter(|replica| replica.region == region);
            config.seeds = local.map(|replica| replica.place.address.clone()).collect();
            config.wan = self.wan;
            update(&self.admin_config(region), &config.to_toml())?;
        }
        Ok(genesis)
    }

    /// `key` is set for an agreement replica.
    pub(super) fn configure(
        &self,
        replica: &Replica,
        key: Option<&PublicKey>,
        topology: &Topology,
        genesis: &Genesis,
    ) -> ReplicaConfig {
        let is_founder = key.is_some_and(|key| genesis.first().index_of(key).is_some());
        let (key, genesis) = (Source::File(KEY.into()), Source::Inline(genesis.clone()));
        let (listen, agreement) = (replica.place.listen_address(), topology.agreement.addresses());
        let mut config = ReplicaConfig::new(&replica.name, replica.region, listen, DATA, key, genesis, agreement);
        config.http = replica.place.http;
        config.pid_file = Some("pid".into());
        config.first_start = is_founder.then(|| FIRST_START.into());
        config.wan = self.wan;
        config
    }

    /// The genesis is written last, so an interrupted founding starts over, and a finished one never does.
    pub fn found(&self, topology: &Topology, level: Level) -> Result<Genesis> {
        let mut traces = topology.members().map(|replica| self.replica_config(&replica.name));
        if let Some(trace) = traces.find(|path| path.exists()) {
            let (trace, genesis) = (trace.display(), self.genesis_file());
            return Err(Failure::usage(format!(
                "{trace} exists, but {} does not; put it back, or use an empty folder",
                genesis.display()
            )));
        }
        make_folder(&self.path)?;
        if !self.has_admin_key() {
            PrivateKey::generate().save(self.admin_key())?;
        }
        let mut keys = vec![PrivateKey::load(self.admin_key())?.public_key()];
        for replica in topology.agreement.members() {
            keys.push(self.new_key(&replica.name)?);
            let text = "This replica may start a new history, once. Never copy this file back after it has started.\n";
            write_private(&self.path.join(&replica.name).join(FIRST_START), text)?;
        }
        let genesis = topology.genesis(&keys, topology.default_parameters());
        let genesis = genesis.and_then(|newest| newest.starting_at(level)).map_err(Failure::usage)?;
        write_private(&self.genesis_file(), &(genesis.to_text() + "\n"))?;
        Ok(genesis)
    }

    /// The keys that this incarnation was given before, if any.
    fn kept_keys(&self, region: &Region) -> Result<Option<Vec<PublicKey>>> {
        let (name, path) = (&region.name, self.group_file(&region.name));
        let earlier = if path.exists() && !region.replicas.is_empty() { Some(GroupFile::load(&path)?) } else { None };
        let Some(group) = earlier.filter(|group| group.incarnation == region.incarnation) else {
            let mut volumes = region.members().map(|replica| self.path.join(replica.name).join(DATA));
            return volumes.find(|data| data.exists()).map_or(Ok(None), |data| {
                Err(Failure::usage(format!(
                    "{} holds the data of an earlier group {name:?}; move it away",
                    data.display()
                )))
            });
        };
        if group.members.len() != region.replicas.len() || region.channel != group.channel().into() {
            let next = group.incarnation + 1;
            return Err(Failure::usage(format!(
                "the size and channel of group {name:?} are fixed; set incarnation = {next} to make a new group"
            )));
        }
        Ok(Some(group.members.iter().filter_map(|member| PublicKey::parse(&member.key)).collect()))
    }

    /// Data belongs to the key that wrote it, so a newcomer that was started with another must be moved away first.
    pub(super) fn new_key_and_volume(&self, folder: &str) -> Result<PublicKey> {
        let data = self.path.join(folder).join(DATA);
        if data.exists() {
            return Err(Failure::usage(format!(
                "{} holds the data of an earlier newcomer; move it away",
                data.display()
            )));
        }
        self.new_key(folder)
    }

    fn new_key(&self, replica: &str) -> Result<PublicKey> {
        let (folder, key) = (self.path.join(replica), PrivateKey::generate());
        make_folder(&folder)?;
        key.save(folder.join(KEY))?;
        Ok(key.public_key())
    }
}

fn make_folder(path: &Path) -> Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path).on("create", path)
}

pub(super) fn update(path: &Path, text: &str) -> Result<()> {
    if fs::read(path).is_ok_and(|old| old == text.as_bytes()) { Ok(()) } else { Ok(write_private(path, text)?) }
}
