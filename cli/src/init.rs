//! `spider init`.

use std::path::PathBuf;

use spider_net::config::write_private;

use crate::deployment::{Draft, Folder, Topology};
use crate::failure::Result;
use crate::output::{self, shell_word};

const UNIT: &str = include_str!("spider-replica@.service");

#[derive(Debug, clap::Args)]
#[command(after_help = r#"Example of a topology file:
  version = 1

  [agreement]
  region = "virginia"
  replicas = [{ address = "10.0.0.1:7100" }, { address = "10.0.0.2:7100" },
              { address = "10.0.0.3:7100" }, { address = "10.0.0.4:7100" }]

  [[regions]]
  name = "tokyo"
  replicas = [{ address = "10.1.0.1:7100" }, { address = "10.1.0.2:7100" }, { address = "10.1.0.3:7100" }]

Run it again with the same --dir after adding a region or changing an address. It keeps every key.
After a change to [parameters] or to the agreement group's size, weights or `incarnation`, it writes the next era."#)]
pub struct Args {
    /// Says which replicas there are, and where
    #[arg(default_value = "topology.toml")]
    topology: PathBuf,
    /// Where the keys and configs go
    #[arg(long, default_value = "spider-cluster")]
    dir: PathBuf,
}

pub fn run(args: Args) -> Result<()> {
    let folder = Folder { path: args.dir, wan: false };
    let topology = Topology::load(&args.topology, !folder.has_genesis())?;
    if folder.has_genesis()
        && let Some(draft) = folder.draft(&topology)?
    {
        return introduce(&folder, &draft);
    }
    let genesis = folder.write(&topology)?;
    write_private(&folder.path.join("spider-replica@.service"), UNIT)?;

    let rows = topology.members().map(|replica| [replica.name, replica.region.into(), replica.place.address.clone()]);
    output::write((output::table(["REPLICA", "REGION", "ADDRESS"], rows) + "\n").as_bytes())?;
    note!("\nCluster {:.12} is in {}. Next:", genesis.cluster_id(), folder.path.display());
    note!("  Move each replica's folder to its machine, and there run: spider replica --config FOLDER/replica.toml");
    if folder.has_admin_key() {
        note!("  export SPIDER_CONFIG={}", word(folder.admin_config(&topology.agreement.region)));
    } else {
        note!("  Set SPIDER_CONFIG to an admin's config. The folder has no admin.key, so none was written.");
    }
    for region in topology.regions.iter().filter(|region| !region.replicas.is_empty()) {
        note!("  spider group add {}", word(folder.group_file(&region.name)));
    }
    note!("  spider status");
    Ok(())
}

fn introduce(folder: &Folder, Draft { file, before, newcomers, changes }: &Draft) -> Result<()> {
    output::write(format!("In era {}:\n  {}\n", before.era() + 1, changes.join("\n  ")).as_bytes())?;
    note!("\nNothing changes until it is proposed. Next:");
    if !newcomers.is_empty() {
        note!("  Move each newcomer's folder to its machine, and start it there:");
    }
    for newcomer in newcomers {
        note!("    spider replica --config {}", word(folder.replica_config(newcomer)));
    }
    note!("  spider era propose {}", word(file.clone()));
    note!("  Then run this again, for configs that start from the new era.");
    Ok(())
}

fn word(path: PathBuf) -> String {
    shell_word(&path.to_string_lossy())
}
