//! `spider dev`: a whole deployment on loopback.

mod command;
mod control;
mod eras;
mod keeper;
mod lock;
mod pids;
mod ports;
mod processes;
mod readiness;
mod shape;
mod state;
mod supervisor;

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Duration;

use spider_core::level::Level;
use tokio::signal::unix::{SignalKind, signal};

use self::command::UserCommand;
use self::control::{Control, Request};
use self::eras::Wish;
use self::shape::Shape;
use self::state::State;
use self::supervisor::Supervisor;
use crate::connect::duration;
use crate::deployment::{Channel, Folder};
use crate::failure::{Context, Failure, Result};
use crate::output;

const DEFAULT_DIR: &str = ".spider";
const DIR_VARIABLE: &str = "SPIDER_DEV_DIR";

#[derive(Debug, clap::Args)]
#[command(
    subcommand_value_name = "ACTION",
    subcommand_help_heading = "Actions",
    after_help = "Examples:
  spider dev                              then, in the same folder: spider put greeting hello
  spider dev --wan -- examples/tour.sh    run a script against regions that are far apart
  spider dev add-region sao-paulo         while it runs
  spider dev replace agreement-2          while it runs; so does: spider dev move-home tokyo
  source .spider/tokyo.env                be a client in Tokyo, for spider and for etcdctl
  kill -9 $(cat .spider/tokyo-0/pid)      break something
  spider replica --config .spider/tokyo-0/replica.toml    and bring it back"
)]
pub struct Args {
    #[command(subcommand)]
    action: Option<Action>,
    /// The folder of keys, configs, logs and data; what it holds is resumed [default: .spider]
    #[arg(long, global = true)]
    dir: Option<PathBuf>,
    /// How long to wait for groups to serve
    #[arg(long, value_name = "TIME", default_value = "2m", value_parser = duration, global = true)]
    timeout: Duration,
    /// Delays every link as if the regions were as far apart as their names say
    #[arg(long)]
    wan: bool,
    /// How many groups may fall behind without holding up the others
    #[arg(long, value_name = "GROUPS")]
    z: Option<u32>,
    /// Runs once every group serves, as a client of the first region; then everything stops
    #[arg(last = true)]
    command: Vec<OsString>,
    #[command(flatten)]
    shape: Shape,
    /// Starts at an earlier level, as a cluster of an earlier release [default: the newest]
    #[arg(long, value_name = "N", value_parser = level, help_heading = "Shape of a new deployment")]
    level: Option<Level>,
}

fn level(text: &str) -> Result<Level, String> {
    let known = text.parse().ok().filter(|number| (1..=Level::NEWEST.number()).contains(number));
    known.map(Level::new).ok_or(format!("give a level from 1 to {}", Level::NEWEST))
}

#[derive(Debug, clap::Subcommand)]
enum Action {
    /// Adds a region with an execution group to the running deployment, and waits until it serves
    AddRegion {
        name: String,
        /// How many of its replicas may fail or lie [default: as the other groups]
        #[arg(long, value_name = "F", value_parser = shape::faults)]
        faults: Option<usize>,
        /// How it talks to the agreement group [default: as the other groups]
        #[arg(long, value_name = "KIND")]
        channel: Option<Channel>,
    },
    /// Removes a region's execution group; its clients and its gateway move to another
    RemoveRegion {
        name: String,
        /// Removes it even if no other group holds the data
        #[arg(long)]
        discard_data: bool,
    },
    /// Gives an agreement replica a new key and an empty volume; if it is accused of lying, all of them
    Replace { name: String },
    /// Moves the agreement group to a region, or gives it another size there
    MoveHome {
        region: String,
        /// How many of its replicas may fail or lie [default: as now]
        #[arg(long, value_name = "F", value_parser = shape::faults)]
        faults: Option<usize>,
    },
    #[command(hide = true)]
    Keeper,
}

/// The config of the first region of `./.spider`, if there is one.
pub fn default_config() -> Result<Option<PathBuf>> {
    let folder = Folder { path: DEFAULT_DIR.into(), wan: false };
    Ok(State::load(&folder.path)?.map(|state| folder.admin_config(state.home())))
}

pub async fn run(mut args: Args) -> Result<()> {
    let Some(action) = args.action.take() else { return supervise(args).await };
    let dir = args.dir.or_else(|| std::env::var_os(DIR_VARIABLE).map(PathBuf::from)).unwrap_or(DEFAULT_DIR.into());
    let timeout = args.timeout;
    let request = match action {
        Action::AddRegion { name, faults, channel } => Request::AddRegion {
            name,
            faults: faults.or(args.shape.faults),
            channel: channel.or(args.shape.channel),
            timeout,
        },
        Action::RemoveRegion { name, discard_data } => Request::RemoveRegion { name, discard_data, timeout },
        Action::Replace { name } => Request::ChangeEra { wish: Wish::Replace { name }, timeout },
        Action::MoveHome { region, faults } => {
            Request::ChangeEra { wish: Wish::MoveHome { region, faults: faults.or(args.shape.faults) }, timeout }
        }
        Action::Keeper => return keeper::run(&dir).await.on("watch over", &dir),
    };
    output::write((control::ask(&dir, &request).await? + "\n").as_bytes())
}

async fn supervise(args: Args) -> Result<()> {
    let dir = args.dir.as_deref().unwrap_or(Path::new(DEFAULT_DIR));
    let interrupted = interruption().on("handle signals for", dir)?;
    let mut supervisor = Supervisor::open(dir, &args.shape, args.level, args.wan).await?;
    let mut command = None;
    let outcome = tokio::select! {
        outcome = operate(&mut supervisor, &mut command, &args) => outcome,
        number = interrupted => if args.command.is_empty() { Ok(()) } else { Err(Failure::silent(128 + number)) },
    };
    if let Some(command) = command {
        command.stop().await;
    }
    supervisor.processes.keeper.also_end(None).await;
    supervisor.processes.stop_all().await;
    outcome
}

async fn operate(supervisor: &mut Supervisor, command: &mut Option<UserCommand>, args: &Args) -> Result<()> {
    let control = Control::listen(&supervisor.folder.path)?;
    supervisor.start_processes()?;
    while let Err(failure) = supervisor.bring_up(args.z, args.timeout).await {
        // Without a command someone may be repairing it, or studying how it is broken.
        if !args.command.is_empty() || failure.code != Failure::UNREACHABLE || !supervisor.is_anything_running() {
            return Err(failure);
        }
        note!("spider dev: {}", failure.message);
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
    note!("{}", supervisor.summary());
    if args.command.is_empty() {
        return serve(supervisor, &control).await;
    }
    let command = command.insert(UserCommand::start(&args.command, supervisor).await?);
    tokio::select! {
        outcome = command.finish() => outcome,
        outcome = serve(supervisor, &control) => outcome,
    }
}

async fn serve(supervisor: &mut Supervisor, control: &Control) -> Result<()> {
    loop {
        let (request, mut caller) = control.next().await?;
        let outcome = match request {
            Request::AddRegion { name, channel, faults, timeout } => {
                supervisor.add_region(&name, channel, faults, timeout).await
            }
            Request::RemoveRegion { name, discard_data, timeout } => {
                supervisor.remove_region(&name, discard_data, timeout).await
            }
            Request::ChangeEra { wish, timeout } => {
                supervisor.change_era(wish, timeout, async |line| caller.tell(line).await).await
            }
        };
        caller.answer(&outcome).await;
    }
}

/// Catches the signals that ask for an end from now on, and yields the number of the first.
pub fn interruption() -> std::io::Result<impl Future<Output = u8>> {
    let (interrupt, terminate) = (SignalKind::interrupt(), SignalKind::terminate());
    let (mut interrupts, mut terminations) = (signal(interrupt)?, signal(terminate)?);
    Ok(async move {
        let kind = tokio::select! {
            _ = interrupts.recv() => interrupt,
            _ = terminations.recv() => terminate,
        };
        kind.as_raw_value() as u8
    })
}
