//! Admin commands while nothing is being ordered.

use std::time::Duration;

use spider_client::proto::Group;
use spider_client::{Client, Status, Trouble};

use crate::failure::Result;
use crate::output::printable_in_full;

/// Replicas of this release describe the registry sooner, also while the history is full.
const PATIENCE: Duration = Duration::from_secs(2);

/// Runs the command, and says why if the cluster keeps it waiting.
pub async fn explained<T>(client: &Client, command: impl Future<Output = Result<T>>) -> Result<T> {
    let stops_ordering = |trouble: &Trouble| {
        matches!(trouble, Trouble::VotesLost { .. } | Trouble::HistoryFull { .. } | Trouble::Stalled)
    };
    let explain = async {
        let (_, trouble) = until(client, stops_ordering).await;
        note!("spider: this is slow because {}", printable_in_full(&trouble.to_string()));
        std::future::pending().await
    };
    tokio::select! {
        outcome = command => outcome,
        never = explain => never,
    }
}

/// The groups, and z if it is known. The first release orders no description while its history is full, and then the
/// signed directory stands in.
pub async fn groups(client: &Client) -> Result<(Vec<Group>, Option<Option<u32>>)> {
    tokio::select! {
        registry = client.describe() => Ok(registry.map(|registry| (registry.directory.unwrap_or_default().groups, Some(registry.z)))?),
        (status, _) = until(client, |trouble| matches!(trouble, Trouble::HistoryFull { .. })) => {
            Ok((status.groups.into_iter().map(|report| report.group).collect(), None))
        }
    }
}

/// Returns only if the cluster has such a trouble. It leaves a command the time to finish within its timeout.
async fn until(client: &Client, is_wanted: impl Fn(&Trouble) -> bool) -> (Status, Trouble) {
    let pause = PATIENCE.min(client.timeout() / 4);
    loop {
        tokio::time::sleep(pause).await;
        if let Ok(status) = client.with_timeout(pause).status().await
            && status.directory_version.is_some()
            && let Some(trouble) = status.troubles(&client.config().genesis).into_iter().find(&is_wanted)
        {
            return (status, trouble);
        }
    }
}
