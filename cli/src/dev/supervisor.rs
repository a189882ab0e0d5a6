//! Keeps a folder's files, its processes and the cluster's registry in step.

use std::ffi::OsStr;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use spider_client::{Client, ClientConfig};
use spider_core::level::Level;
use spider_net::config::write_private;

use super::lock::DirLock;
use super::ports::Ports;
use super::processes::Processes;
use super::shape::Shape;
use super::state::State;
use super::{DIR_VARIABLE, readiness};
use crate::deployment::{Channel, Folder, GroupFile, Place, Region, check_name};
use crate::failure::{Context, Failure, Result};
use crate::output::{shell_word, table};

pub struct Supervisor {
    pub folder: Folder,
    pub state: State,
    pub processes: Processes,
    pub ports: Ports,
}

pub fn gateway_name(region: &str) -> String {
    format!("{region}-gateway")
}

impl Supervisor {
    /// Locks the folder and brings its files up to date. Bad options are refused before anything is created.
    pub async fn open(dir: &Path, shape: &Shape, level: Option<Level>, wan: bool) -> Result<Self> {
        let mut ports = Ports::default();
        let plan = |ports: &mut Ports| {
            let mut state = State::load(dir)?.map_or_else(|| State::new(shape.clone()), Ok)?;
            if let Some(option) = shape.conflict(&state.shape, &state.topology) {
                let dir = dir.display();
                return Err(Failure::usage(format!(
                    "{dir} holds a deployment with other {option}; leave that option out to resume it, or pass another --dir"
                )));
            }
            state.assign_ports(ports)?;
            state.check(wan)?;
            if let Some(level) = level.filter(|_| !dir.join("genesis").exists()) {
                state.topology.trial_genesis().and_then(|newest| newest.starting_at(level)).map_err(Failure::usage)?;
            }
            Ok(state)
        };
        if !dir.exists() {
            plan(&mut Ports::default())?;
        }
        let path = fs::create_dir_all(dir).and_then(|()| dir.canonicalize()).on("create", dir)?;
        if path.to_str().is_none() {
            return Err(Failure::usage(format!("the path {} is not UTF-8; pass another --dir", path.display())));
        }
        if State::load(&path)?.is_none() && path.join("genesis").exists() {
            return Err(Failure::usage(format!(
                "{} holds a cluster that `spider dev` did not make; pass another --dir",
                path.display()
            )));
        }
        let lock = DirLock::acquire(&path).await?;
        let state = plan(&mut ports)?;
        let supervisor = Self { processes: Processes::new(&path, lock)?, folder: Folder { path, wan }, state, ports };
        level.map_or(Ok(()), |level| supervisor.start_at(level))?;
        supervisor.write_files()?;
        Ok(supervisor)
    }

    /// Only the genesis records the level, since the first release refuses a `dev.toml` with a field that it lacks.
    fn start_at(&self, level: Level) -> Result<()> {
        if !self.folder.has_genesis() {
            self.state.save(&self.folder.path)?;
            return self.folder.found(&self.state.topology, level).map(drop);
        }
        let (first, dir) = (self.folder.genesis()?.level(), self.folder.path.display());
        (first == level).then_some(()).ok_or_else(|| {
            Failure::usage(format!(
                "{dir} holds a deployment that began at level {first}; leave --level out to resume it, or pass another --dir"
            ))
        })
    }

    pub fn write_files(&self) -> Result<()> {
        self.state.save(&self.folder.path)?;
        // Until a change has ended, the folder's era may be ahead of the topology.
        if self.state.succession.is_none() {
            self.folder.write(&self.state.topology)?;
        }
        self.state
            .gateways
            .keys()
            .filter(|region| self.env_file(region).exists())
            .try_for_each(|region| self.write_env(region))
    }

    fn env_file(&self, region: &str) -> PathBuf {
        self.folder.path.join(format!("{region}.env"))
    }

    pub fn environment(&self, region: &str) -> [(&'static str, String); 3] {
        let [endpoint, _] = self.state.gateways[region].addresses();
        [
            ("SPIDER_CONFIG", self.folder.admin_config(region).display().to_string()),
            ("ETCDCTL_ENDPOINTS", endpoint),
            (DIR_VARIABLE, self.folder.path.display().to_string()),
        ]
    }

    /// A region's file first appears when the region serves, so scripts can wait for it.
    pub fn write_env(&self, region: &str) -> Result<()> {
        let lines = self.environment(region).map(|(name, value)| format!("export {name}={}\n", shell_word(&value)));
        Ok(write_private(&self.env_file(region), &lines.concat())?)
    }

    /// Starts each process that this run has not started before. Those of a new group wait until it is registered,
    /// since they would only be turned away, and back off.
    pub fn start_processes(&mut self) -> Result<()> {
        let State { topology, gateways, unregistered, succession, .. } = &self.state;
        let registered = topology.regions.iter().filter(|region| !unregistered.contains(&region.name));
        for replica in topology.agreement.members().chain(registered.flat_map(Region::members)) {
            let config = self.folder.replica_config(&replica.name);
            if succession.is_some() && !config.with_file_name("replica.key").exists() {
                continue;
            }
            self.processes.start_once(&replica.name, &["replica".as_ref(), "--config".as_ref(), config.as_os_str()])?;
        }
        // Until a change has ended, a gateway's config may lead only to members that have left.
        for (region, gateway) in
            gateways.iter().filter(|(region, _)| !unregistered.contains(*region) && succession.is_none())
        {
            let ([listen, http], config) = (gateway.addresses(), self.folder.admin_config(region));
            let arguments = ["gateway", "--listen", &listen, "--http", &http, "--config"].map(OsStr::new);
            if let Some(pid) =
                self.processes.start_once(&gateway_name(region), &[&arguments[..], &[config.as_os_str()]].concat())?
            {
                let path = self.folder.path.join(gateway_name(region)).join("pid");
                fs::write(&path, format!("{pid}\n")).on("write", &path)?;
            }
        }
        Ok(())
    }

    pub fn is_anything_running(&self) -> bool {
        self.state.topology.members().any(|replica| self.processes.is_running(&replica.name))
    }

    pub fn admin(&self, timeout: Duration) -> Result<Client> {
        let mut config = ClientConfig::load(self.folder.admin_config(self.state.home()))?;
        let next = self.state.succession.iter().flat_map(|succession| &succession.agreement.replicas);
        config.seeds.extend(next.map(|place| place.address.clone()));
        Ok(Client::new(config)?.with_timeout(timeout))
    }

    pub async fn bring_up(&mut self, z: Option<u32>, timeout: Duration) -> Result<()> {
        self.resume_change(timeout, async |line| note!("spider dev: {line}")).await?;
        let (deadline, admin) = (Instant::now() + timeout, self.admin(timeout)?);
        readiness::serving(self, &admin, &["agreement".into()], deadline).await?;
        self.register(&admin).await?;
        if z.is_some() {
            admin.set_z(z).await?;
        }
        let regions: Vec<String> = self.state.gateways.keys().cloned().collect();
        readiness::serving(self, &admin, &regions, deadline).await?;
        regions.iter().try_for_each(|region| self.write_env(region))
    }

    /// Registers and starts new groups, tells the registry of ports that changed, and lets go of groups that it dropped.
    async fn register(&mut self, admin: &Client) -> Result<()> {
        let directory = admin.describe().await?.directory.unwrap_or_default();
        for region in self.state.topology.regions.clone().iter().filter(|region| !region.replicas.is_empty()) {
            let ours = GroupFile::load(&self.folder.group_file(&region.name))?;
            match directory
                .groups
                .iter()
                .find(|group| (&group.name, group.incarnation) == (&ours.name, ours.incarnation))
            {
                Some(theirs) => {
                    for member in ours.members.into_iter().filter(|member| !theirs.members.contains(member)) {
                        admin.set_address(member).await?;
                    }
                }
                None if self.state.unregistered.contains(&region.name) => {
                    if let Err(error) = admin.add_group(ours).await {
                        if matches!(error, spider_client::Error::Refused(_)) {
                            self.dismantle(region).await?;
                        }
                        return Err(error.into());
                    }
                }
                None => self.dismantle(region).await?,
            }
            if self.state.unregistered.remove(&region.name) {
                self.state.save(&self.folder.path)?;
            }
        }
        self.start_processes()
    }

    pub async fn add_region(
        &mut self,
        name: &str,
        channel: Option<Channel>,
        faults: Option<usize>,
        timeout: Duration,
    ) -> Result<String> {
        check_name(name).map_err(Failure::usage)?;
        self.resume_change(timeout, async |_| {}).await?;
        let (deadline, admin) = (Instant::now() + timeout, self.admin(timeout)?);
        self.register(&admin).await?;
        let mut state = self.state.clone();
        let size = 2 * faults.unwrap_or(state.shape.faults()) + 1;
        if let Some(present) = state.region(name).filter(|region| !region.replicas.is_empty()) {
            if faults.is_some() && size != present.replicas.len() || channel.is_some_and(|kind| kind != present.channel)
            {
                return Err(Failure::refused(format!(
                    "{name} has a group of another size or channel; remove the region first"
                )));
            }
        } else if !state.topology.agreement.executes {
            let channel = channel.unwrap_or(state.shape.channel());
            let region = state.region_mut(name);
            (region.channel, region.replicas) = (channel, vec![Place::default(); size]);
            state.unregistered.insert(name.into());
        }
        state.region_mut(name);
        state.assign_ports(&mut self.ports)?;
        state.check(self.folder.wan)?;
        self.state = state;
        self.write_files()?;
        self.register(&admin).await?;
        readiness::serving(self, &admin, &[name.into()], deadline).await?;
        self.write_env(name)?;
        Ok(format!(
            "{name} serves; to be a client there: source {}",
            shell_word(&self.env_file(name).to_string_lossy())
        ))
    }

    pub async fn remove_region(&mut self, name: &str, discard_data: bool, timeout: Duration) -> Result<String> {
        let region = self.state.region(name).filter(|region| !region.replicas.is_empty()).cloned();
        let region = region.ok_or_else(|| {
            Failure::refused(format!("{name:?} has no execution group here; `spider group list` shows the groups"))
        })?;
        self.resume_change(timeout, async |_| {}).await?;
        self.admin(timeout)?.remove_group(name, region.incarnation, discard_data).await?;
        self.dismantle(&region).await?;
        Ok(format!("{name} has no execution group any more"))
    }

    /// The group's keys never speak again, so its folders go too.
    async fn dismantle(&mut self, group: &Region) -> Result<()> {
        let names: Vec<String> = group.members().map(|replica| replica.name).collect();
        self.processes.remove(&names).await?;
        group.replicas.iter().for_each(|place| self.ports.vacate(place));
        *self.state.region_mut(&group.name) =
            Region { incarnation: group.incarnation + 1, ..Region::of_clients(&group.name) };
        self.state.unregistered.remove(&group.name);
        self.write_files()?;
        let group_file = self.folder.group_file(&group.name);
        fs::remove_file(&group_file).on("remove", &group_file)
    }

    pub fn summary(&self) -> String {
        let (topology, dir) = (&self.state.topology, self.folder.path.display());
        let row = |region: &Region| {
            let group =
                if region.replicas.is_empty() { "none".into() } else { format!("{} replicas", region.replicas.len()) };
            let [endpoint, _] = self.state.gateways[&region.name].addresses();
            let env_file = self.env_file(&region.name);
            let nearby = std::env::current_dir().ok().and_then(|here| env_file.strip_prefix(here).ok());
            [
                region.name.clone(),
                group,
                endpoint,
                format!("source {}", shell_word(&nearby.unwrap_or(&env_file).to_string_lossy())),
            ]
        };
        let regions =
            table(["REGION", "EXECUTION GROUP", "ETCD API", "TO BE A CLIENT THERE"], topology.regions.iter().map(row));
        let delays = if self.folder.wan { " and wide-area delays" } else { "" };
        format!(
            "Spider is ready in {dir}, with {} agreement replicas{delays}.\n{regions}\n",
            topology.agreement.replicas.len()
        )
    }
}
