//! One attempt to open a link.

use std::error::Error;
use std::sync::Arc;

use futures::{FutureExt, StreamExt};
use http::Uri;
use hyper::client::conn::http2;
use hyper::rt::Executor;
use hyper_util::rt::{TokioIo, TokioTimer};
use spider_core::crypto::PublicKey;
use spider_core::limits::{KIB, MAX_MESSAGE_BYTES};
use tonic::{Code, Request, Status};

use super::connect::connect;
use super::grpc::clients_client::ClientsClient;
use super::grpc::irmc_client::IrmcClient;
use super::grpc::peers_client::PeersClient;
use super::handshake::wrong_key;
use super::outbox::outbox;
use super::pulse::Watched;
use super::transport::*;
use super::{Connection, Endpoint, Role};

/// Why an address gave no link.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DialFailure {
    /// `None` for a seed.
    pub key: Option<PublicKey>,
    pub name: String,
    pub address: String,
    pub reason: String,
    /// The other end says that it is of another cluster or wire version.
    pub mismatch: bool,
    /// No other address of this replica is left to try.
    pub tried_all: bool,
}

/// Nothing but the headers is sent before the key at the other end is known to be `expects`.
pub async fn dial(
    endpoint: &Endpoint,
    role: Role,
    address: &str,
    expects: Option<PublicKey>,
) -> Result<Connection, Status> {
    let late = |_| Status::unavailable(format!("no answer within {HANDSHAKE_TIME:?}"));
    tokio::time::timeout(HANDSHAKE_TIME, open(endpoint, role, address, expects)).await.map_err(late)?
}

async fn open(
    endpoint: &Endpoint,
    role: Role,
    address: &str,
    expects: Option<PublicKey>,
) -> Result<Connection, Status> {
    let identity = &endpoint.identity;
    let stream =
        connect(address).await.and_then(Watched::new).map_err(|error| Status::unavailable(error.to_string()))?;
    let pulse = stream.pulse.clone();
    let (key, stream) = endpoint.tls.connect(stream).await.map_err(|error| failed("TLS failed", &error))?;
    let tasks = Tasks::default();
    let (sender, connection) = http2::Builder::new(tasks.spawner())
        .timer(TokioTimer::new())
        .initial_stream_window_size(REPLICA_WINDOW)
        .initial_connection_window_size(REPLICA_WINDOW)
        .max_frame_size(256 * KIB as u32)
        .max_send_buf_size(SEND_BUFFER_BYTES)
        .keep_alive_interval(PING_INTERVAL)
        .keep_alive_timeout(PING_TIMEOUT)
        .keep_alive_while_idle(true)
        .handshake(TokioIo::new(stream))
        .await
        .map_err(|error| failed("HTTP/2 failed", &error))?;
    tasks.spawner().execute(connection);
    let channel = tower::service_fn({
        let sender = sender.clone();
        move |request| sender.clone().send_request(request)
    });

    // The delay depends on the other end's region, which comes with its answer.
    let (hand_over, outgoing) = tokio::sync::oneshot::channel();
    let mut request = Request::new(outgoing.into_stream().flat_map(futures::stream::iter).flatten());
    *request.metadata_mut() = endpoint.headers(expects);
    let origin = Uri::from_static("https://spider");
    let in_agreement = |key| endpoint.genesis().last_era_of(&key).is_some();
    let response = match role {
        Role::Client => {
            ClientsClient::with_origin(channel, origin).max_decoding_message_size(MAX_MESSAGE_BYTES).link(request).await
        }
        Role::Replica if in_agreement(key) && !in_agreement(identity.key.public_key()) => {
            IrmcClient::with_origin(channel, origin).max_decoding_message_size(MAX_MESSAGE_BYTES).link(request).await
        }
        Role::Replica => {
            PeersClient::with_origin(channel, origin).max_decoding_message_size(MAX_MESSAGE_BYTES).link(request).await
        }
    };
    let (headers, incoming, _) = response?.into_parts();
    if expects.is_some_and(|expected| expected != key) {
        return Err(wrong_key(key));
    }
    let greeting = identity.check(&headers)?;
    endpoint.check_level(greeting.level)?;
    pulse.expect_ping_after(PING_INTERVAL);
    let (outbox, outgoing) = outbox(role, greeting.delay, pulse)?;
    let _ = hand_over.send(outgoing);
    // hyper winds a connection down once its last sender is gone.
    let (guard, meter) = (Box::new((tasks, sender)), Arc::default());
    Ok(Connection { key, role: Role::Replica, greeting, incoming, outbox, meter, _guard: guard })
}

fn failed(step: &str, error: &dyn Error) -> Status {
    Status::unavailable(format!("{step}: {error}"))
}

/// The status as one short line. Its text may be a peer's.
pub fn reason(status: &Status) -> String {
    let cause = std::iter::successors(status.source(), |error| (*error).source()).last();
    let text = cause.map_or_else(|| status.message().to_owned(), ToString::to_string);
    text.chars().map(|c| if c.is_control() { ' ' } else { c }).take(300).collect()
}

/// A replica of this cluster listens there, and it is another than was expected, or does not know this one.
pub fn is_estranged(status: &Status) -> bool {
    matches!(status.code(), Code::PermissionDenied | Code::NotFound)
}

pub fn is_mismatch(status: &Status) -> bool {
    status.code() == Code::FailedPrecondition
}
