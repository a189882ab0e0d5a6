//! `spider client`.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use serde_json::{Map, Value, json};
use spider_client::proto::{self, Access, Member, RefusalCode, Rights};
use spider_client::{AgreementAddress, Client, ClientConfig, Error, PrivateKey, PublicKey};

use crate::connect::ClientArgs;
use crate::failure::{Failure, Result};
use crate::output::{Format, insert_bytes, printable, table};
use crate::stall;

#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  spider client add web --write sessions/ --read config/    writes web.client.toml
  spider get --config web.client.toml config/colour
  spider client add web --read ''                           the same key, with other rights
  spider client remove web")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    client: ClientArgs,
}

#[derive(Debug, clap::Subcommand)]
enum Action {
    /// Adds a client and writes its config, or replaces the rights of the client whose config is there
    Add(Add),
    /// Revokes a client
    Remove { name: String },
    /// Lists the clients and their rights
    List,
}

#[derive(Debug, clap::Args)]
#[command(group = clap::ArgGroup::new("rights").required(true).multiple(true))]
struct Add {
    name: String,
    /// May read the keys that start with this; '' stands for all
    #[arg(long, value_name = "PREFIX", group = "rights")]
    read: Vec<OsString>,
    /// May read and write the keys that start with this
    #[arg(long, value_name = "PREFIX", group = "rights")]
    write: Vec<OsString>,
    /// May manage the groups and clients of its own region
    #[arg(long, group = "rights")]
    region_admin: bool,
    /// Has every right
    #[arg(long, group = "rights")]
    admin: bool,
    /// Where it runs [default: the region of your own config]
    #[arg(long)]
    region: Option<String>,
    /// Its config, with its private key [default: NAME.client.toml]
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// The public key of a client that keeps its private key to itself; no config is written
    #[arg(long, value_name = "HEX", conflicts_with = "out")]
    key: Option<PublicKey>,
}

pub async fn run(Args { action, client: args }: Args) -> Result<()> {
    let client = args.connect()?;
    stall::explained(&client, act(&client, action, args.output)).await
}

async fn act(client: &Client, action: Action, format: Format) -> Result<()> {
    match action {
        Action::Add(options) => add(client, options, format).await,
        Action::Remove { name } => {
            // The command itself is idempotent, and a misspelt name must not pass for a revocation.
            if !clients(client).await?.iter().any(|entry| entry.name == name) {
                return Err(Failure::refused(format!(
                    "there is no client {name:?}; `spider client list` shows the clients"
                )));
            }
            let seq = client.remove_client(&name).await?;
            format.print(format!("client {} is revoked", printable(&name)), &json!({ "seq": seq }))
        }
        Action::List => list(&clients(client).await?, format),
    }
}

async fn clients(client: &Client) -> Result<Vec<proto::Client>> {
    Ok(client.describe().await?.clients.into_iter().filter(|entry| !entry.revoked).collect())
}

async fn add(admin: &Client, options: Add, format: Format) -> Result<()> {
    let Add { name, read, write, region_admin, region, out, key, .. } = options;
    let access = |prefixes: Vec<OsString>, write| {
        prefixes.into_iter().map(move |prefix| Access { prefix: prefix.into_vec().into(), write })
    };
    let rights =
        Rights { admin: options.admin, region_admin, access: access(read, false).chain(access(write, true)).collect() };
    let path = out.unwrap_or_else(|| format!("{}.client.toml", name.replace('/', "-")).into());
    let is_new_file = key.is_none() && !path.exists();
    let (public_key, region) = match key {
        Some(key) => (key, region.unwrap_or_else(|| admin.config().region.clone())),
        None => {
            let config = if is_new_file {
                new_config(admin, region, &path).await?
            } else {
                kept_config(admin, region, &path).await?
            };
            (config.key.public_key(), config.region)
        }
    };
    warn_of_unknown_region(admin, &region).await;
    let entry = proto::Client {
        name: name.clone(),
        key: public_key.to_bytes(),
        region,
        rights: Some(rights),
        ..Default::default()
    };
    let seq = admin.put_client(entry).await.inspect_err(|error| {
        if is_new_file && error.is_not_applied() {
            let _ = std::fs::remove_file(&path);
        }
    })?;
    let config = key.is_none().then(|| path.to_string_lossy());
    let text = format!(
        "client {name} has its rights{}",
        config.as_ref().map_or(String::new(), |path| format!("; its config is {path}"))
    );
    format.print(printable(&text), &json!({ "seq": seq, "key": public_key.to_string(), "config": config }))
}

/// The key is on disk before the cluster hears of it, so no outcome leaves a client whose key is lost.
async fn new_config(admin: &Client, region: Option<String>, path: &Path) -> Result<ClientConfig> {
    let mut config = admin.config().clone();
    config.key = PrivateKey::generate();
    config.region = region.unwrap_or(config.region);
    if config.wan {
        spider_net::wan::check_region(&config.region).map_err(Failure::usage)?;
    }
    // It comes with the chain, and waits for nothing that the addition would not.
    let directory = admin.directory().await?.directory;
    config.genesis = admin.genesis().await;
    if config.genesis.era() > 0 {
        let members = config.genesis.members(Some(&directory)).into_iter();
        let address = |Member { name, region, address, external_address, .. }| {
            let external_address = Some(external_address).filter(|address| !address.is_empty());
            Some(AgreementAddress { name, region, address, external_address }).filter(|it| !it.address.is_empty())
        };
        config.agreement = members.filter_map(address).collect();
    }
    if config.region != admin.config().region {
        let members = directory.groups.into_iter().flat_map(|group| group.members);
        config.seeds = members.filter(|member| member.region == config.region).map(|member| member.address).collect();
    }
    config.save(path)?;
    Ok(config)
}

async fn kept_config(admin: &Client, region: Option<String>, path: &Path) -> Result<ClientConfig> {
    let config = ClientConfig::load(path)?;
    let mismatch = if config.genesis.cluster_id() != admin.config().genesis.cluster_id() {
        "another cluster"
    } else if region.is_some_and(|region| region != config.region) {
        "another region"
    } else if is_revoked(admin, &config.key).await? {
        let path = path.display();
        return Err(Failure::refused(format!(
            "the key in {path} is revoked, and must never work again; delete the file or pass another --out, to get a new key"
        )));
    } else {
        return Ok(config);
    };
    Err(Failure::usage(format!("{} is the config of a client of {mismatch}; pass another --out", path.display())))
}

/// Level 1 would take the key back, and tells only its holder that it is revoked.
async fn is_revoked(admin: &Client, key: &PrivateKey) -> Result<bool> {
    if clients(admin).await?.iter().any(|entry| entry.key == key.public_key().to_bytes()) {
        return Ok(false);
    }
    let mut config = admin.config().clone();
    config.key = key.clone();
    match Client::new(config)?.with_timeout(admin.timeout()).describe().await {
        Ok(_) => Ok(false),
        Err(Error::Refused(refusal)) => Ok(refusal.code() == RefusalCode::RevokedClient),
        Err(error) => Err(error.into()),
    }
}

/// A region may have only clients, or get its group later, so this is no error.
async fn warn_of_unknown_region(admin: &Client, region: &str) {
    if region == admin.config().region {
        return;
    }
    let Ok(known) = admin.directory().await else { return };
    let groups = &known.directory.groups;
    let members = groups.iter().flat_map(|group| &group.members).chain(&known.directory.agreement);
    let mut regions: BTreeSet<&str> = members.map(|member| member.region.as_str()).collect();
    regions.extend(groups.iter().map(|group| group.region.as_str()));
    regions.extend(admin.config().agreement.iter().map(|replica| replica.region.as_str()));
    if !regions.contains(region) {
        let regions = printable(&Vec::from_iter(regions).join(", "));
        note!(
            "spider: warning: no replica is in region {region:?}, so this client will use a distant group; the regions are {regions}"
        );
    }
}

fn list(clients: &[proto::Client], format: Format) -> Result<()> {
    let row = |client: &proto::Client| {
        let rights = client.rights.clone().unwrap_or_default();
        let roles = [(rights.admin, "admin"), (rights.region_admin, "region admin")];
        let roles = roles.into_iter().filter(|(held, _)| *held).map(|(_, role)| role.to_owned());
        let access = rights.access.iter().map(|access| {
            format!("{} \"{}\"", if access.write { "write" } else { "read" }, access.prefix.escape_ascii())
        });
        [
            printable(&client.name),
            printable(&client.region),
            format!("{:.12}", hex::encode(&client.key)),
            roles.chain(access).collect::<Vec<_>>().join(", "),
        ]
    };
    let object = |client: &proto::Client| {
        let rights = client.rights.clone().unwrap_or_default();
        let access = rights.access.iter().map(|access| {
            let mut object = Map::from_iter([("write".to_owned(), access.write.into())]);
            insert_bytes(&mut object, "prefix", &access.prefix);
            Value::Object(object)
        });
        json!({
            "name": client.name, "region": client.region, "key": hex::encode(&client.key), "admin": rights.admin,
            "region_admin": rights.region_admin, "access": access.collect::<Vec<_>>(),
        })
    };
    let text = table(["NAME", "REGION", "KEY", "RIGHTS"], clients.iter().map(row));
    format.print(text, &json!({ "clients": clients.iter().map(object).collect::<Vec<_>>() }))
}
