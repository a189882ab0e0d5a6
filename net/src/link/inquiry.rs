//! How one learns why an address gives no link.
//!
//! A group may have been removed, or an era may have ended, while one of the two ends was away. Any stranger may ask for
//! the directory and the chain, so this end asks as one. The answers are signed, and are checked like any other.

use std::time::Duration;

use futures::StreamExt;
use spider_core::crypto::PublicKey;
use spider_proto::Message;
use spider_proto::message::Kind;

use super::dial::dial;
use super::{Endpoint, Role};

/// From the end of one inquiry at a replica to the start of the next.
const PAUSE: Duration = Duration::from_secs(2);
/// A replica with nothing to show gives no answer.
const PATIENCE: Duration = Duration::from_secs(30);
const MAX_EXCHANGES: usize = 8;

/// Gives what is to count as the words of `key`. Another key's directory does not, since a bad one would be a lie.
pub async fn inquire(endpoint: &Endpoint, address: &str, key: PublicKey, is_first: bool) -> Vec<Message> {
    if !is_first {
        tokio::time::sleep(PAUSE).await;
    }
    let Ok(mut connection) = dial(endpoint, Role::Client, address, None).await else { return Vec::new() };
    let (genesis, mut answers) = (endpoint.genesis(), Vec::new());
    let is_in_agreement = genesis.last_era_of(&endpoint.identity.key.public_key()).is_some();
    let wants_directory = connection.key == key && endpoint.role == Role::Replica && !is_in_agreement;
    let say = |message: Kind| _ = connection.outbox.push(Message::from(message).into());
    say(Kind::AskChain(genesis.era()));
    if wants_directory {
        say(Kind::AskDirectory(0));
    }
    for _ in 0..MAX_EXCHANGES {
        let patience = if answers.is_empty() { PATIENCE } else { PAUSE };
        let Ok(Some(Ok(frame))) = tokio::time::timeout(patience, connection.incoming.next()).await else { break };
        let is_last = match &frame.message.kind {
            // The second question is answered only once the chain has been read.
            Some(Kind::AskChain(known)) => {
                [Kind::Chain(genesis.chain_after(*known)), Kind::AskChain(genesis.era())].into_iter().for_each(say);
                continue;
            }
            Some(Kind::Chain(_)) => !wants_directory,
            Some(Kind::Directory(_)) if wants_directory => true,
            _ => break,
        };
        answers.push(Message { era: genesis.era(), ..frame.message });
        if is_last {
            break;
        }
    }
    answers
}
