//! `spider era`.

mod change;
mod progress;
mod report;

use std::path::{Path, PathBuf};
use std::time::Duration;

use serde_json::json;
use spider_client::proto::{Era, Member, Seat};
use spider_client::{Client, Genesis, Status};

pub use self::change::{await_era, propose};
pub use self::progress::Change;
use crate::connect::{ClientArgs, duration};
use crate::deployment::{EraFile, Folder, Settings};
use crate::failure::{Failure, Result};
use crate::output::{Format, printable};
use crate::{stall, status};

#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  spider era                                    the members, the parameters, and what a proposal waits for
  spider era set quota_bytes=8GiB
  spider era propose spider-cluster/era-1.toml  after `spider init` on the edited topology
To replace an agreement replica, raise its `incarnation` in the topology. To evict a liar, raise that of [agreement],
which gives every member a new key. A command that was interrupted goes on when it is run again.")]
pub struct Args {
    #[command(subcommand)]
    action: Option<Action>,
    /// How long to wait for the new era; the proposal stays open after that
    #[arg(long, value_name = "TIME", default_value = "10m", value_parser = duration, global = true)]
    wait: Duration,
    #[command(flatten)]
    client: ClientArgs,
}

#[derive(Debug, clap::Subcommand)]
enum Action {
    /// Proposes the next era, and waits until the members that leave may be deleted
    Propose {
        /// An era file, as `spider init` writes them
        file: PathBuf,
        /// Lets the other members keep their keys although one that is accused of lying leaves
        #[arg(long)]
        keep_keys: bool,
    },
    /// Begins an era with the same members and other parameters
    Set {
        #[arg(required = true, value_name = "NAME=VALUE", value_delimiter = ',')]
        assignments: Vec<String>,
    },
    /// Takes back the open proposal
    Cancel,
}

pub async fn run(Args { action, wait, client: args }: Args) -> Result<()> {
    let (client, format) = (args.connect()?, args.output);
    match action {
        None => report::print(&client.status().await?, format),
        Some(Action::Propose { file, keep_keys }) => propose_file(&client, &file, keep_keys, wait, format).await,
        Some(Action::Set { assignments }) => set(&client, &assignments, wait, format).await,
        Some(Action::Cancel) => stall::explained(&client, cancel(&client, format)).await,
    }
}

async fn propose_file(client: &Client, path: &Path, keep_keys: bool, wait: Duration, format: Format) -> Result<()> {
    let (file, name) = (EraFile::load(path)?, path.display());
    if file.cluster != client.config().genesis.cluster_id().to_string() {
        return Err(Failure::usage(format!("{name} is of another cluster than the config")));
    }
    let status = client.status().await?;
    // The folder that the file came from drafts the next one, and writes configs, from the chain that it has.
    let folder = Folder { path: path.with_file_name(""), wan: false };
    let Some(before) = status.genesis.at(file.number - 1) else {
        let (current, number) = (status.genesis.era(), file.number);
        return Err(Failure::refused(format!("the cluster is in era {current}, so era {number} is not the next")));
    };
    let era = file.era(&before).map_err(|flaw| Failure::usage(format!("{name}: {flaw}")))?;
    if status.genesis.at(era.number).is_some_and(|begun| !begun.definition().is_same_proposal(&era)) {
        folder.follow(&status.genesis)?;
        return Err(Failure::refused(format!(
            "the cluster has had another era {}; run `spider init` again, and propose the file that it writes",
            era.number
        )));
    }
    if status.genesis.era() < era.number {
        check_members(client, &status, &era, keep_keys).await?;
    }
    let genesis = carry_out(client, &status, &era, wait).await?;
    if folder.follow(&genesis)? {
        note!("Run `spider init` again, for configs that start from this era.");
    }
    conclude(&genesis, &before, format)
}

async fn check_members(client: &Client, status: &Status, era: &Era, keep_keys: bool) -> Result<()> {
    let proposed = || era.seats.iter().filter_map(|seat| seat.member.as_ref());
    let stays = |member: &Member| proposed().any(|other| other.key == member.key);
    for member in proposed().filter(|member| status.agreement.iter().any(|it| it.member.key == member.key)) {
        let is_there = |other: &&Member| (&other.region, &other.address) == (&member.region, &member.address);
        if let Some(other) =
            status.agreement.iter().map(|it| &it.member).find(is_there).filter(|it| it.key != member.key)
        {
            return Err(Failure::usage(format!(
                "{} would get the address of {}; replicas are named by their place in the topology, so remove them from \
                 its end, or raise the `incarnation` of those that move up",
                printable(&member.name),
                printable(&other.name)
            )));
        }
    }
    let accused = status::accused(client, status).await;
    let mut leavers = status.agreement.iter().map(|it| &it.member).filter(|member| !stays(member));
    if let Some(liar) = leavers.find(|member| accused.contains(&printable(&member.name)))
        && status.agreement.iter().any(|it| stays(&it.member))
        && !keep_keys
    {
        return Err(Failure::refused(format!(
            "{} is accused of lying, and its key counts against this era for ever; to be safe from the next \
             liar, give every member a new key by raising the `incarnation` of [agreement], or add --keep-keys",
            printable(&liar.name)
        )));
    }
    Ok(())
}

async fn set(client: &Client, assignments: &[String], wait: Duration, format: Format) -> Result<()> {
    let settings = Settings::from_assignments("era set", assignments).map_err(Failure::usage)?;
    let status = client.status().await?;
    let (before, parameters) = (&status.genesis, settings.over(status.genesis.parameters().clone()));
    if parameters == *before.parameters() {
        return conclude(before, before, format);
    }
    let members = status.agreement.iter().zip(before.founders());
    let seats = members.map(|(report, founder)| Seat { member: Some(report.member.clone()), heavy: founder.heavy });
    let era = Era { number: before.era() + 1, seats: seats.collect(), parameters: Some(parameters), ..Era::default() };
    before.under(&era).map_err(Failure::usage)?;
    conclude(&carry_out(client, &status, &era, wait).await?, before, format)
}

async fn carry_out(client: &Client, status: &Status, era: &Era, wait: Duration) -> Result<Genesis> {
    let tell = async |line: String| note!("{line}");
    await_era(client, era, propose(client, status, era, tell).await?, wait, tell).await
}

fn conclude(genesis: &Genesis, before: &Genesis, format: Format) -> Result<()> {
    let left: Vec<_> = genesis.leavers_of(before).into_iter().map(|leaver| leaver.name).collect();
    let mut text = format!("the cluster is in era {}", genesis.era());
    if !left.is_empty() {
        text += &format!("; delete the old {}", printable(&left.join(", ")));
    }
    format.print(text, &json!({"era": genesis.era(), "left": left}))
}

async fn cancel(client: &Client, format: Format) -> Result<()> {
    let registry = client.describe().await?;
    let open = registry.change.and_then(|change| change.next).map(|next| next.number);
    if let Some(number) = open {
        client.cancel_era(number).await?;
    }
    let text = open.map_or("no proposal is open".into(), |number| format!("era {number} is cancelled"));
    format.print(text, &json!({"era": registry.era, "cancelled": open.is_some()}))
}
