//! Accepts connections, and turns those that pass the handshake into links.

use std::collections::{BTreeMap, HashMap};
use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use futures::StreamExt;
use futures::stream::BoxStream;
use hyper::body::Incoming;
use hyper::server::conn::http2;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use spider_core::crypto::PublicKey;
use spider_core::limits::{KIB, MAX_CLIENT_MESSAGE_BYTES, MAX_MESSAGE_BYTES};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{mpsc, oneshot};
use tokio::task::{AbortHandle, JoinSet};
use tonic::{Request, Response, Status, Streaming};
use tower::Service;

use super::codec::Frame;
use super::grpc::clients_server::{Clients, ClientsServer};
use super::grpc::irmc_server::{Irmc, IrmcServer};
use super::grpc::peers_server::{Peers, PeersServer};
use super::meter::{Meter, Metered};
use super::outbox::outbox;
use super::pulse::{Pulse, Watched};
use super::transport::*;
use super::{Connection, Endpoint, Role};

/// Past this, the oldest handshake of the host that has the most is ended.
const MAX_HANDSHAKES: usize = 512;

/// What every accepted connection needs.
pub struct Door {
    pub endpoint: Arc<Endpoint>,
    pub replicas: Mutex<BTreeMap<PublicKey, Expected>>,
    pub arrivals: mpsc::Sender<Connection>,
}

/// A replica whose link is accepted.
pub struct Expected {
    pub name: String,
    pub refusal_logged: Option<Instant>,
}

impl Door {
    fn log_refusal(&self, key: PublicKey, status: &Status) {
        if let Some(replica) = lock(&self.replicas).get_mut(&key)
            && replica.refusal_logged.is_none_or(|at| at.elapsed() >= WARNING_PERIOD)
        {
            replica.refusal_logged = Some(Instant::now());
            tracing::warn!(peer = ?replica.name, "refused a link: {}", status.message());
        }
    }
}

struct Handshake {
    host: IpAddr,
    task: AbortHandle,
    /// Closed once the connection is a link, or has ended.
    over: oneshot::Sender<Infallible>,
}

pub async fn listen(listener: TcpListener, door: Arc<Door>) {
    let mut connections = JoinSet::new();
    let mut handshakes: Vec<Handshake> = Vec::new();
    loop {
        let (stream, from) = match listener.accept().await {
            Ok(accepted) => accepted,
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(Duration::from_millis(250)).await;
                continue;
            }
        };
        while connections.try_join_next().is_some() {}
        handshakes.retain(|handshake| !handshake.over.is_closed());
        if handshakes.len() >= MAX_HANDSHAKES {
            end_one(&mut handshakes);
        }
        let (over, shaking) = oneshot::channel();
        handshakes.push(Handshake {
            host: from.ip(),
            task: connections.spawn(serve(stream, door.clone(), shaking)),
            over,
        });
        // A handshake costs as much as many messages, so the replica gets a turn after each.
        tokio::task::yield_now().await;
    }
}

fn end_one(handshakes: &mut Vec<Handshake>) {
    let mut counts = HashMap::<IpAddr, usize>::new();
    handshakes.iter().for_each(|handshake| *counts.entry(handshake.host).or_default() += 1);
    let most = counts.values().max();
    if let Some(oldest) = handshakes.iter().position(|handshake| counts.get(&handshake.host) == most) {
        handshakes.remove(oldest).task.abort();
    }
}

async fn serve(stream: TcpStream, door: Arc<Door>, shaking: oneshot::Receiver<Infallible>) -> Option<()> {
    let deadline = tokio::time::Instant::now() + HANDSHAKE_TIME;
    let stream = Watched::new(stream).ok()?;
    let pulse = stream.pulse.clone();
    let (key, stream) = tokio::time::timeout_at(deadline, door.endpoint.tls.accept(stream)).await.ok()?.ok()?;
    let is_replica = lock(&door.replicas).contains_key(&key);
    let (window, frame, ping) = match is_replica {
        true => (REPLICA_WINDOW, 256 * KIB, PING_INTERVAL),
        // A client pings often enough by itself. This only finds the dead ones.
        false => (CLIENT_WINDOW, 16 * KIB, 5 * PING_INTERVAL),
    };
    let (tasks, meter) = (Tasks::default(), Arc::<Meter>::default());
    meter.set_known(is_replica);
    let (opened, on_open) = oneshot::channel();
    let opened = Mutex::new(Some(opened));
    let gate = Arc::new(Gate { door, key, is_replica, meter: meter.clone(), pulse: pulse.clone(), opened });
    let connection = http2::Builder::new(tasks.spawner())
        .timer(TokioTimer::new())
        .max_concurrent_streams(1)
        .max_header_list_size(4 * KIB as u32)
        .initial_stream_window_size(window)
        .initial_connection_window_size(window)
        .max_frame_size(frame as u32)
        .max_send_buf_size(SEND_BUFFER_BYTES)
        .keep_alive_interval(ping)
        .keep_alive_timeout(PING_TIMEOUT)
        .serve_connection(
            TokioIo::new(Metered::new(stream, meter)),
            service_fn(move |request| route(gate.clone(), request)),
        );
    let wanted = async {
        if let Ok(Ok(dropped)) = tokio::time::timeout_at(deadline, on_open).await {
            drop(shaking);
            pulse.expect_ping_after(ping);
            let _ = dropped.await;
        }
    };
    tokio::select! {
        biased;
        _ = connection => None,
        () = wanted => None,
    }
}

async fn route(
    gate: Arc<Gate>,
    request: http::Request<Incoming>,
) -> Result<http::Response<tonic::body::Body>, Infallible> {
    let request = request.map(|body| gate.meter.clone().body(body));
    match request.uri().path() {
        "/spider.v1.Irmc/Link" => {
            IrmcServer::from_arc(gate).max_decoding_message_size(MAX_MESSAGE_BYTES).call(request).await
        }
        "/spider.v1.Peers/Link" => {
            PeersServer::from_arc(gate).max_decoding_message_size(MAX_MESSAGE_BYTES).call(request).await
        }
        _ => ClientsServer::from_arc(gate).max_decoding_message_size(MAX_CLIENT_MESSAGE_BYTES).call(request).await,
    }
}

/// Lets one connection open one link.
struct Gate {
    door: Arc<Door>,
    key: PublicKey,
    is_replica: bool,
    meter: Arc<Meter>,
    pulse: Arc<Pulse>,
    /// Gives the connection's task what tells it that the link was dropped.
    opened: Mutex<Option<oneshot::Sender<oneshot::Receiver<Infallible>>>>,
}

type Outgoing = BoxStream<'static, Result<Frame, Status>>;

impl Gate {
    async fn open(&self, role: Role, request: Request<Streaming<Frame>>) -> Result<Response<Outgoing>, Status> {
        let endpoint = &self.door.endpoint;
        let greeting = endpoint.identity.check(request.metadata())?;
        if role == Role::Replica && !self.is_replica {
            return Err(Status::permission_denied("it does not know this replica; has the group been added?"));
        }
        if role == Role::Replica {
            endpoint.check_level(greeting.level).inspect_err(|status| self.door.log_refusal(self.key, status))?;
        }
        let opened = lock(&self.opened).take().ok_or_else(|| Status::already_exists("a connection has one link"))?;
        let slot = self.door.arrivals.reserve().await.map_err(|_| Status::unavailable("it is stopping"))?;
        let (outbox, outgoing) = outbox(role, greeting.delay, self.pulse.clone())?;
        let (guard, dropped) = oneshot::channel();
        let _ = opened.send(dropped);
        slot.send(Connection {
            key: self.key,
            role,
            greeting,
            incoming: request.into_inner(),
            outbox,
            meter: self.meter.clone(),
            _guard: Box::new(guard),
        });
        Ok(Response::from_parts(endpoint.headers(None), outgoing.map(Ok).boxed(), Default::default()))
    }
}

macro_rules! serve_links {
    ($($service:ident: $role:expr),*) => {$(
        #[tonic::async_trait]
        impl $service for Gate {
            type LinkStream = Outgoing;

            async fn link(&self, request: Request<Streaming<Frame>>) -> Result<Response<Outgoing>, Status> {
                self.open($role, request).await
            }
        }
    )*};
}

serve_links!(Irmc: Role::Replica, Peers: Role::Replica, Clients: Role::Client);
