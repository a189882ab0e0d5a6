//! How a replica learns why others no longer know it.
//!
//! A group that was removed while it was cut off finds its links refused. Any stranger may ask for the directory, so it
//! asks as one. The answer is signed, and the replica checks it like any other.

use std::time::Duration;

use futures::StreamExt;
use spider_core::crypto::PublicKey;
use spider_proto::Message;
use spider_proto::message::Kind;

use super::dial::dial;
use super::{Endpoint, Role};

/// From the end of one inquiry at a replica to the start of the next.
const PAUSE: Duration = Duration::from_secs(2);
/// A replica without a directory gives no answer.
const PATIENCE: Duration = Duration::from_secs(30);

pub async fn ask_for_directory(endpoint: &Endpoint, address: &str, key: PublicKey, is_first: bool) -> Option<Message> {
    if !is_first {
        tokio::time::sleep(PAUSE).await;
    }
    let mut connection = dial(endpoint, Role::Client, address, Some(key)).await.ok()?;
    connection.outbox.push(Message::from(Kind::AskDirectory(0)).into());
    let answer = tokio::time::timeout(PATIENCE, connection.incoming.next()).await.ok()??.ok()?.message;
    matches!(answer.kind, Some(Kind::Directory(_))).then_some(answer)
}
