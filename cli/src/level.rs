//! `spider level` and `spider level raise`.

use std::time::{Duration, Instant};

use serde::Serialize;
use serde_json::json;
use spider_client::proto::{RefusalCode, Registry};
use spider_client::{Client, Error, ReplicaReport, Status};
use spider_core::level::Level;
use spider_core::quorum::{execution_faults, vouched};

use crate::connect::ClientArgs;
use crate::failure::{Failure, Result};
use crate::output::{printable, table};
use crate::stall;

const POLL: Duration = Duration::from_millis(50);

#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  spider level          before and during an upgrade: which replicas are left
  spider level raise    once every replica runs the new release, and you will not go back")]
pub struct Args {
    #[command(subcommand)]
    action: Option<Action>,
    #[command(flatten)]
    client: ClientArgs,
}

#[derive(Debug, clap::Subcommand)]
enum Action {
    /// Puts the next level in force, for good: earlier releases can then no longer run a replica
    Raise {
        /// Leaves up to f replicas of each group behind; they count among its faults until they are upgraded
        #[arg(long)]
        force: bool,
    },
}

#[derive(Serialize)]
struct Group {
    name: String,
    faults_tolerated: usize,
    replicas: Vec<Replica>,
}

#[derive(Serialize)]
struct Replica {
    name: String,
    reachable: bool,
    level: Option<u32>,
    supported_level: Option<u32>,
    /// Why it cannot be counted on at the level in question.
    obstacle: Option<String>,
}

impl Replica {
    fn of(client: &Client, report: &ReplicaReport, wanted: Level) -> Self {
        let levels =
            report.status.as_ref().map(|status| (Level::new(status.level), Level::new(status.supported_level)));
        let obstacle = match levels {
            Err(reason) => Some(format!("it is unreachable: {}", printable(reason))),
            Ok((_, supported)) if supported < wanted => Some(format!("its release runs only level {supported}")),
            Ok((level, _)) if level < wanted && !client.has_support(report, wanted) => {
                Some(format!("it gave no valid statement of support for level {wanted}"))
            }
            Ok(_) => None,
        };
        let (level, supported_level) = levels.ok().map(|(level, newest)| (level.number(), newest.number())).unzip();
        Self { name: printable(&report.member.name), reachable: levels.is_ok(), level, supported_level, obstacle }
    }
}

fn groups(client: &Client, status: &Status, wanted: Level) -> Vec<Group> {
    let group = |name: &str, faults_tolerated, reports: &[ReplicaReport]| Group {
        name: printable(name),
        faults_tolerated,
        replicas: reports.iter().map(|report| Replica::of(client, report, wanted)).collect(),
    };
    let agreement = group("agreement", status.genesis.faults(), &status.agreement);
    let others =
        status.groups.iter().map(|it| group(&it.group.name, execution_faults(it.replicas.len()), &it.replicas));
    [agreement].into_iter().chain(others).collect()
}

impl Group {
    fn missing(&self) -> impl Iterator<Item = (&str, &str)> {
        self.replicas.iter().filter_map(|replica| Some((&*replica.name, replica.obstacle.as_deref()?)))
    }
}

pub async fn run(args: Args) -> Result<()> {
    let client = args.client.connect()?;
    match args.action {
        None => show(&client, &args.client).await,
        Some(Action::Raise { force }) => stall::explained(&client, raise(&client, &args.client, force)).await,
    }
}

/// It orders nothing, so any client can ask, also while writes stand still.
async fn show(client: &Client, args: &ClientArgs) -> Result<()> {
    let status = client.status().await?;
    let claims = status.agreement.iter().filter_map(|report| Some(Level::new(report.status.as_ref().ok()?.level)));
    let level = vouched(claims, status.genesis.faults()).filter(|_| status.directory_version.is_some());
    let level = level.ok_or_else(|| {
        Failure::unreachable("too few agreement replicas answer to tell the level; `spider status` names the others")
    })?;
    let groups = groups(client, &status, if level < Level::NEWEST { level.next() } else { level });
    let can_raise = level < Level::NEWEST && groups.iter().flat_map(Group::missing).next().is_none();
    let outlook = match (level < Level::NEWEST, can_raise) {
        (false, _) => ", and this release knows no later one.".into(),
        (true, true) => {
            format!(". Every replica supports level {}: `spider level raise` puts it in force.", level.next())
        }
        (true, false) => format!(". Level {} waits for the replicas with a note.", level.next()),
    };
    let number = |level: Option<u32>| level.map_or("-".into(), |level| level.to_string());
    let rows = groups.iter().flat_map(|group| &group.replicas).map(|it| {
        [it.name.clone(), number(it.level), number(it.supported_level), it.obstacle.clone().unwrap_or_default()]
    });
    let text = format!(
        "The cluster is at level {level}{outlook}\n\n{}",
        table(["REPLICA", "LEVEL", "SUPPORTS", "NOTE"], rows)
    );
    let newest = Level::NEWEST.number();
    args.output
        .print(text, &json!({"level": level.number(), "newest": newest, "can_raise": can_raise, "groups": groups}))
}

async fn raise(client: &Client, args: &ClientArgs, force: bool) -> Result<()> {
    let registry = client.describe().await?;
    let (was, mut left_behind) = (Level::new(registry.level), Vec::new());
    if was >= Level::NEWEST {
        let json = json!({"level": was.number(), "raised": false, "left_behind": left_behind});
        return args.output.print(format!("the cluster is at level {was} already"), &json);
    }
    let level = was.next();
    if !is_ordered(&registry, level) {
        require_admin(client, &registry)?;
        left_behind = order(client, &registry, level, force).await?;
    }
    await_in_force(client, level).await?;
    let json = json!({"level": level.number(), "raised": true, "left_behind": left_behind});
    args.output.print(format!("the cluster is at level {level}"), &json)
}

fn is_ordered(registry: &Registry, level: Level) -> bool {
    registry.directory.as_ref().is_some_and(|directory| Level::new(directory.level) >= level)
}

/// The cluster would refuse a region's admin too, but without a reason.
fn require_admin(client: &Client, registry: &Registry) -> Result<()> {
    let key = client.config().key.public_key().to_bytes();
    let is_admin = registry.clients.iter().any(|it| it.key == key && it.rights.as_ref().is_some_and(|it| it.admin));
    let refusal = || Failure::refused("only an admin of the whole cluster can raise the level; use such a config");
    is_admin.then_some(()).ok_or_else(refusal)
}

/// Gives the names of the replicas that it leaves behind.
async fn order(client: &Client, registry: &Registry, level: Level, force: bool) -> Result<Vec<String>> {
    let version = registry.directory.as_ref().map(|directory| directory.version);
    let current = async || Ok(Some(client.status().await?).filter(|status| status.directory_version >= version));
    let status = poll(client, current).await?.ok_or_else(|| {
        Failure::unreachable("no replica gave the current list of groups, so nothing was raised; try again")
    })?;
    let groups = groups(client, &status, level);
    let missing: Vec<_> = groups.iter().flat_map(Group::missing).collect();
    let beyond_force = groups.iter().find(|group| group.missing().count() > group.faults_tolerated);
    let is_supported = missing.is_empty() || (force && beyond_force.is_none());
    let outcome = if is_supported { Some(client.raise_level(&status, level, force).await) } else { None };
    let refusal = match outcome {
        Some(Ok(_)) => {
            for (name, obstacle) in &missing {
                note!("warning: {name} is left behind, and counts as faulty until it runs level {level}: {obstacle}");
            }
            return Ok(missing.iter().map(|(name, _)| name.to_string()).collect());
        }
        // Level 1 words every such refusal as if it did not know the command.
        Some(Err(Error::Refused(refusal))) if refusal.code() == RefusalCode::Invalid => {
            "the cluster refused the statements of support: a group was added or a replica was downgraded meanwhile; \
             see `spider level`, and run this again"
                .into()
        }
        Some(Err(other)) => return Err(other.into()),
        None => {
            let list: String = missing.iter().map(|(name, obstacle)| format!("\n  {name}: {obstacle}")).collect();
            let way_out = match beyond_force {
                Some(Group { name, faults_tolerated, .. }) => {
                    format!("; --force leaves at most {faults_tolerated} of group {name} behind")
                }
                None => ", or pass --force to leave them behind".into(),
            };
            format!("these replicas do not support level {level}:{list}\nupgrade and start them{way_out}")
        }
    };
    // Replicas stop stating their support once someone else has raised the level.
    if is_ordered(&client.describe().await?, level) { Ok(Vec::new()) } else { Err(Failure::refused(refusal)) }
}

async fn await_in_force(client: &Client, level: Level) -> Result<()> {
    let in_force = async || Ok((Level::new(client.describe().await?.level) >= level).then_some(()));
    if !matches!(poll(client, in_force).await, Ok(Some(()))) {
        return Err(Failure::unreachable(format!(
            "level {level} is ordered, and not yet in force; see `spider status`, and run this again to wait for it"
        )));
    }
    // The groups follow in a moment. One that lags, or a replica that lies, does not make the raise fail.
    let lags = |report: &ReplicaReport| {
        report.status.as_ref().is_ok_and(|it| Level::new(it.level) < level && level <= Level::new(it.supported_level))
    };
    let _ = poll(client, async || Ok((!client.status().await?.replicas().any(lags)).then_some(()))).await;
    Ok(())
}

/// Tries until it gets something, or the client's timeout has passed.
async fn poll<T>(client: &Client, attempt: impl AsyncFn() -> Result<Option<T>>) -> Result<Option<T>> {
    let deadline = Instant::now() + client.timeout();
    loop {
        match attempt().await? {
            None if Instant::now() < deadline => tokio::time::sleep(POLL).await,
            found => return Ok(found),
        }
    }
}
