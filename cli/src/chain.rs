//! The file beside a client's config in which a gateway keeps the newest era. Whoever starts from there trusts no key
//! that has left since, and needs no address of an earlier era.

use std::path::{Path, PathBuf};
use std::time::Duration;

use spider_client::{Client, ClientConfig, Genesis};
use spider_net::config::{Source, TextForm, write_private};

const POLL: Duration = Duration::from_millis(250);

fn file_of(config: &Path) -> PathBuf {
    config.with_added_extension("chain")
}

/// Whether `later` is the same cluster, with the same eras and more.
pub fn leads_on(earlier: &Genesis, later: &Genesis) -> bool {
    later.era() > earlier.era() && later.at(earlier.era()).as_ref() == Some(earlier)
}

/// A file that is damaged, or of another cluster, is left out: the replicas have the chain too.
pub fn take_up(path: &Path, mut config: ClientConfig) -> ClientConfig {
    let stored = Source::<Genesis>::File(file_of(path)).load().ok();
    config.genesis = stored.filter(|stored| leads_on(&config.genesis, stored)).unwrap_or(config.genesis);
    config
}

/// Writes down each era that the client learns of.
pub async fn keep(config: &Path, client: &Client) -> ! {
    let mut era = client.config().genesis.era();
    loop {
        tokio::time::sleep(POLL).await;
        let genesis = client.genesis().await;
        if std::mem::replace(&mut era, genesis.era()) < era
            && let Err(error) = write_private(&file_of(config), &(genesis.to_text() + "\n"))
        {
            note!("warning: era {era} is not stored, so give the gateway a new config before it restarts: {error}");
        }
    }
}
