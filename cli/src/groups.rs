//! `spider group`.

use std::path::PathBuf;

use serde_json::json;
use spider_client::Client;
use spider_client::proto::Group;

use crate::connect::ClientArgs;
use crate::deployment::{Channel, GroupFile};
use crate::failure::{Failure, Result};
use crate::output::{Format, printable, table};
use crate::stall;

#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  spider group add spider-cluster/tokyo.group.toml
  spider group list
  spider group remove tokyo")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    client: ClientArgs,
}

#[derive(Debug, clap::Subcommand)]
enum Action {
    /// Adds an execution group, or updates the addresses of one that is there
    Add {
        /// A group file, as `spider init` writes them
        file: PathBuf,
    },
    /// Removes an execution group for good
    Remove {
        name: String,
        /// Which one, where several have this name
        #[arg(long, value_name = "NUMBER")]
        incarnation: Option<u64>,
        /// Removes it even if no other group holds the data
        #[arg(long)]
        discard_data: bool,
    },
    /// Lists the execution groups
    List,
    /// Sets how many groups may fall behind without holding up the others
    SetZ {
        /// Left out, the default applies again
        z: Option<u32>,
    },
}

pub async fn run(Args { action, client: args }: Args) -> Result<()> {
    let client = args.connect()?;
    stall::explained(&client, act(&client, action, args.output)).await
}

async fn act(client: &Client, action: Action, format: Format) -> Result<()> {
    let (text, seq) = match action {
        Action::Add { file } => add(client, GroupFile::load(&file)?).await?,
        Action::Remove { name, incarnation, discard_data } => {
            let incarnation = find_incarnation(&stall::groups(client).await?.0, &name, incarnation)?;
            (format!("group {name} is removed"), client.remove_group(&name, incarnation, discard_data).await?)
        }
        Action::List => return list(client, format).await,
        Action::SetZ { z } => (z.map_or("z has its default".into(), |z| format!("z is {z}")), client.set_z(z).await?),
    };
    format.print(printable(&text), &json!({ "seq": seq }))
}

async fn add(client: &Client, group: Group) -> Result<(String, u64)> {
    let keys = |group: &Group| group.members.iter().map(|member| member.key.clone()).collect::<Vec<_>>();
    let is_same = |other: &Group| other.name == group.name && keys(other) == keys(&group);
    if let Some(present) = stall::groups(client).await?.0.into_iter().find(is_same) {
        let mut moved = None;
        for member in group.members.iter().filter(|member| !present.members.contains(member)) {
            moved = Some(client.set_address(member.clone()).await?);
        }
        // A new address can relieve a full history, which would keep the addition waiting.
        if let Some(seq) = moved.filter(|_| present.incarnation == group.incarnation) {
            return Ok((format!("group {} has its new addresses", group.name), seq));
        }
    }
    Ok((
        format!("group {} is added; it serves once `spider group list` shows it as active", group.name),
        client.add_group(group).await?,
    ))
}

fn find_incarnation(groups: &[Group], name: &str, wanted: Option<u64>) -> Result<u64> {
    let matches = |group: &&Group| group.name == name && wanted.is_none_or(|wanted| wanted == group.incarnation);
    match groups.iter().filter(matches).map(|group| group.incarnation).collect::<Vec<_>>()[..] {
        [only] => Ok(only),
        [] => {
            Err(Failure::refused(format!("there is no such group as {name:?}; `spider group list` shows the groups")))
        }
        ref several => {
            Err(Failure::usage(format!("group {name:?} has the incarnations {several:?}; pass --incarnation")))
        }
    }
}

async fn list(client: &Client, format: Format) -> Result<()> {
    let (groups, z) = stall::groups(client).await?;
    let state = |group: &Group| if group.active { "active" } else { "joining" };
    let channel = |group: &Group| Channel::from(group.channel()).name();
    let row = |group: &Group| {
        let (incarnation, size) = (group.incarnation.to_string(), group.members.len().to_string());
        [&group.name, &incarnation, &group.region, state(group), channel(group), &size].map(printable)
    };
    let object = |group: &Group| {
        let replicas = group.members.iter().map(|member| {
            json!({
                "name": member.name, "key": hex::encode(&member.key), "region": member.region, "address": member.address,
                "external_address": Some(&member.external_address).filter(|address| !address.is_empty()),
            })
        });
        json!({
            "name": group.name, "incarnation": group.incarnation, "region": group.region, "state": state(group),
            "channel": channel(group), "replicas": replicas.collect::<Vec<_>>(),
        })
    };
    let text = table(["NAME", "INCARNATION", "REGION", "STATE", "CHANNEL", "REPLICAS"], groups.iter().map(row));
    let mut json = json!({ "groups": groups.iter().map(object).collect::<Vec<_>>() });
    if let Some(z) = z {
        json["z"] = z.into();
    }
    format.print(text, &json)
}
