//! `spider dev replace` and `spider dev move-home`. `dev.toml` holds the wish, so the next run goes on with it.

use std::fs;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use spider_client::{Client, Genesis, Status};

use super::readiness;
use super::state::Succession;
use super::supervisor::Supervisor;
use crate::deployment::{Agreement, EraFile, Folder, Place, Settings, check_name};
use crate::failure::{Failure, Result};
use crate::{era, status};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Wish {
    Replace { name: String },
    MoveHome { region: String, faults: Option<usize> },
}

fn raised(incarnation: Option<u64>) -> Option<u64> {
    Some(incarnation.unwrap_or(1) + 1)
}

/// The same seat, without its ports.
fn vacant(place: &Place) -> Place {
    Place { region: place.region.clone(), heavy: place.heavy, incarnation: place.incarnation, ..Place::default() }
}

impl Supervisor {
    pub async fn change_era(
        &mut self,
        wish: Wish,
        timeout: Duration,
        mut tell: impl AsyncFnMut(String),
    ) -> Result<String> {
        let (deadline, interrupted) =
            (Instant::now() + timeout, self.state.succession.as_ref().map(|it| it.wish.clone()));
        if !(self.resume_change(timeout, &mut tell).await? && interrupted.as_ref() == Some(&wish)) {
            self.begin_change(wish, timeout, &mut tell).await?;
            self.finish_change(timeout, &mut tell).await?;
        }
        let (home, admin) = (self.state.home().to_owned(), self.admin(timeout)?);
        self.start_processes()?;
        readiness::serving(self, &admin, &["agreement".into(), home.clone()], deadline).await?;
        self.write_env(&home)?;
        let genesis = self.folder.genesis()?;
        Ok(format!(
            "the cluster is in era {}, with {} agreement replicas, and its home is {home}",
            genesis.era(),
            genesis.founders().len()
        ))
    }

    /// Goes on with a change that was interrupted, unless it was cancelled meanwhile. Returns whether an era has begun.
    pub async fn resume_change(&mut self, timeout: Duration, tell: impl AsyncFnMut(String)) -> Result<bool> {
        let Some(succession) = &self.state.succession else { return Ok(false) };
        if succession.is_proposed && self.was_cancelled(timeout).await? {
            return self.abandon_change().await.map(|()| false);
        }
        match self.finish_change(timeout, tell).await {
            Err(_) if self.state.succession.is_none() => Ok(false),
            finished => finished.map(|()| true),
        }
    }

    async fn begin_change(&mut self, wish: Wish, timeout: Duration, tell: impl AsyncFnMut(String)) -> Result<()> {
        let admin = self.admin(timeout)?;
        let status = admin.status().await?;
        let agreement = self.wanted(&wish, &admin, &status, tell).await?;
        let mut state = self.state.clone();
        // `spider era set` may have changed them, and the cluster knows.
        state.topology.parameters = Settings::default();
        state.region_mut(&agreement.region);
        state.succession = Some(Succession { wish, is_proposed: false, agreement });
        state.assign_ports(&mut self.ports)?;
        let mut after = state.clone();
        after.topology = state.next_topology();
        after.check(self.folder.wan)?;
        self.folder.follow(&status.genesis)?;
        self.state = state;
        self.write_files()
    }

    async fn wanted(
        &self,
        wish: &Wish,
        admin: &Client,
        status: &Status,
        mut tell: impl AsyncFnMut(String),
    ) -> Result<Agreement> {
        let mut next = self.state.topology.agreement.clone();
        match wish {
            Wish::Replace { name } => {
                let seat = next.members().position(|replica| replica.name == *name).ok_or_else(|| {
                    let last = next.replicas.len() - 1;
                    Failure::usage(format!(
                        "{name:?} is no agreement replica; they are agreement-0 to agreement-{last}"
                    ))
                })?;
                if status::accused(admin, status).await.contains(name) {
                    tell(format!("{name} is accused of lying, so every member gets a new key")).await;
                    (next.incarnation, next.replicas) =
                        (raised(next.incarnation), next.replicas.iter().map(vacant).collect());
                } else {
                    let place = &mut next.replicas[seat];
                    *place = Place { incarnation: raised(place.incarnation), ..vacant(place) };
                }
            }
            Wish::MoveHome { region, faults } => {
                check_name(region).map_err(Failure::usage)?;
                let faults = faults.unwrap_or(status.genesis.faults());
                if next.members().any(|replica| replica.region != region || replica.place.heavy) {
                    (next.incarnation, next.replicas) = (raised(next.incarnation), Vec::new());
                }
                if next.replicas.is_empty() || faults != status.genesis.faults() {
                    next.replicas.resize(3 * faults + 1, Place::default());
                }
                next.region.clone_from(region);
            }
        }
        Ok(next)
    }

    async fn was_cancelled(&mut self, timeout: Duration) -> Result<bool> {
        let Some(draft) = self.folder.draft(&self.state.next_topology())? else { return Ok(false) };
        // The era may have begun, and then only they can answer.
        draft.newcomers.iter().try_for_each(|newcomer| self.processes.start_newcomer(newcomer))?;
        let registry = self.admin(timeout)?.describe().await?;
        Ok(registry.era == draft.before.era() && registry.change.is_none())
    }

    async fn finish_change(&mut self, timeout: Duration, mut tell: impl AsyncFnMut(String)) -> Result<()> {
        if let Some(draft) = self.folder.draft(&self.state.next_topology())? {
            draft.newcomers.iter().try_for_each(|newcomer| self.processes.start_newcomer(newcomer))?;
            let next = EraFile::load(&draft.file)?.era(&draft.before).map_err(Failure::usage)?;
            let admin = self.admin(timeout)?;
            let outcome = async {
                let proposed_at = era::propose(&admin, &admin.status().await?, &next, &mut tell).await?;
                self.state.succession.iter_mut().for_each(|succession| succession.is_proposed = true);
                self.write_files()?;
                era::await_era(&admin, &next, proposed_at, timeout, tell).await
            };
            match outcome.await {
                Ok(genesis) => drop(self.folder.follow(&genesis)?),
                Err(failure) if failure.code == Failure::REFUSED => {
                    return self.abandon_change().await.and(Err(failure));
                }
                Err(failure) => return Err(failure),
            }
        }
        self.seat_newcomers().await
    }

    /// The old members' folders go, and the newcomers' take their names.
    async fn seat_newcomers(&mut self) -> Result<()> {
        let (genesis, next) = (self.folder.genesis()?, self.state.next_topology());
        let names = |agreement: &Agreement| agreement.members().map(|replica| replica.name).collect::<Vec<_>>();
        let (old, new) = (names(&self.state.topology.agreement), names(&next.agreement));
        self.processes.remove(old.get(new.len()..).unwrap_or_default()).await?;
        for (name, key) in new.iter().zip(genesis.agreement_keys()) {
            if let Some(folder) = self.folder.folder_of(&genesis, name, key).filter(|folder| folder != name) {
                self.processes.remove(std::slice::from_ref(name)).await?;
                self.processes.rename(&folder, name)?;
            }
        }
        self.remove_unused_links(&genesis);
        let before = std::mem::replace(&mut self.state.topology, next);
        self.end_change(&before.agreement)
    }

    /// A newcomer's first path is needed for as long as its first process runs, so at most until it leaves.
    fn remove_unused_links(&self, genesis: &Genesis) {
        for era in (1..genesis.era()).filter_map(|era| genesis.at(era)) {
            let path = |name: &str| self.folder.path.join(Folder::newcomer(era.era(), name));
            genesis.leavers_of(&era).iter().for_each(|leaver| _ = fs::remove_file(path(&leaver.name)));
            let _ = fs::remove_dir(path(""));
        }
    }

    async fn abandon_change(&mut self) -> Result<()> {
        let next = self.state.next_topology();
        if let Some(draft) = self.folder.draft(&next)? {
            self.processes.remove(&draft.newcomers).await?;
            let _ = fs::remove_dir(draft.file.with_extension(""));
            let _ = fs::remove_file(draft.file);
        }
        self.end_change(&next.agreement)
    }

    /// Gives up the ports that only the other agreement group had.
    fn end_change(&mut self, other: &Agreement) -> Result<()> {
        let kept = &self.state.topology.agreement.replicas;
        let unused = other.replicas.iter().filter(|place| kept.iter().all(|kept| kept.listen != place.listen));
        unused.for_each(|place| self.ports.vacate(place));
        self.state.succession = None;
        self.write_files()
    }
}
