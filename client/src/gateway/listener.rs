//! Where the gateway listens, and its connections.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use futures::FutureExt;
use hyper::server::conn::http2;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, UnixListener, UnixStream};

use super::socket::ClientSocket;
use super::throttle::Throttle;
use super::{Options, Service, grpc};
use crate::ConfigError;

/// Further calls wait in their client. Each stream costs about 5 KiB, also while its refusal waits to be read.
const MAX_STREAMS_PER_CONNECTION: u32 = 4096;
const HANDSHAKE_TIME: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Address {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

/// `IP:PORT`, `localhost:PORT` or `unix://PATH`.
impl FromStr for Address {
    type Err = ConfigError;

    fn from_str(text: &str) -> Result<Self, ConfigError> {
        if let Some(path) = text.strip_prefix("unix://").or(text.strip_prefix("unix:")).filter(|path| !path.is_empty())
        {
            return Ok(Self::Unix(path.into()));
        }
        let numeric = text.strip_prefix("localhost:").map_or(text.into(), |port| format!("127.0.0.1:{port}"));
        let hint =
            "give an IP address and a port, such as 127.0.0.1:2379, or a socket, such as unix:///run/spider.sock";
        numeric.parse().map(Self::Tcp).map_err(|_| ConfigError::new(hint))
    }
}

impl fmt::Display for Address {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(formatter),
            Self::Unix(path) => write!(formatter, "unix://{}", path.display()),
        }
    }
}

pub(super) struct Listener {
    socket: Socket,
    address: Address,
}

enum Socket {
    Tcp(TcpListener),
    Unix(UnixListener),
}

impl Listener {
    pub async fn bind(options: &Options) -> Result<Self, ConfigError> {
        let address = &options.listen;
        let is_exposed = matches!(address, Address::Tcp(address) if !address.ip().to_canonical().is_loopback());
        match &options.tls {
            Some(files) => drop(files.load()?),
            None if is_exposed && options.insecure => {
                tracing::warn!(%address, "anyone who reaches this address has the rights of the gateway's identity");
            }
            None if is_exposed => {
                return Err(ConfigError::new(format!(
                    "anyone who reaches {address} would have the rights of the gateway's identity; listen on \
                     127.0.0.1 or a Unix socket, pass --cert-file, --key-file and --trusted-ca-file, or pass --insecure"
                )));
            }
            None => {}
        }
        Self::open(address).await.map_err(|error| {
            ConfigError::new(format!("cannot listen on {address}: {error}; choose another address with --listen"))
        })
    }

    async fn open(address: &Address) -> io::Result<Self> {
        Ok(match address {
            Address::Tcp(address) => {
                let socket = TcpListener::bind(address).await?;
                Self { address: Address::Tcp(socket.local_addr()?), socket: Socket::Tcp(socket) }
            }
            Address::Unix(path) => {
                remove_if_abandoned(path).await?;
                Self { socket: Socket::Unix(UnixListener::bind(path)?), address: address.clone() }
            }
        })
    }

    pub fn address(&self) -> &Address {
        &self.address
    }

    pub async fn accept_all(&self, service: &Arc<Service>) {
        loop {
            if let Err(error) = self.accept(service.clone()).await {
                // Most likely out of file descriptors, which takes a while to pass.
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }

    async fn accept(&self, service: Arc<Service>) -> io::Result<()> {
        let secure = if service.options.tls.is_some() { "s" } else { "" };
        match &self.socket {
            Socket::Tcp(socket) => {
                let (stream, _) = socket.accept().await?;
                stream.set_nodelay(true)?;
                let url = format!("http{secure}://{}", stream.local_addr()?);
                tokio::spawn(admit(service, stream, url));
            }
            Socket::Unix(socket) => {
                let url = self.address.to_string().replacen("unix", &format!("unix{secure}"), 1);
                tokio::spawn(admit(service, socket.accept().await?.0, url));
            }
        }
        Ok(())
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Address::Unix(path) = &self.address {
            let _ = std::fs::remove_file(path);
        }
    }
}

/// A gateway that was killed leaves its socket behind.
async fn remove_if_abandoned(path: &Path) -> io::Result<()> {
    let is_socket = path.symlink_metadata().is_ok_and(|file| file.file_type().is_socket());
    if is_socket && UnixStream::connect(path).await.is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
    {
        std::fs::remove_file(path)?;
    }
    Ok(())
}

async fn admit(service: Arc<Service>, stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static, url: String) {
    let Some(files) = &service.options.tls else { return converse(service, stream, url.into()).await };
    let acceptor = match files.load() {
        Ok(acceptor) => acceptor,
        Err(error) => return tracing::error!(%error, "cannot accept a connection"),
    };
    match tokio::time::timeout(HANDSHAKE_TIME, acceptor.accept(stream)).await.unwrap_or_else(|late| Err(late.into())) {
        Ok(stream) => converse(service, stream, url.into()).await,
        Err(error) => tracing::warn!(%error, "refused a connection"),
    }
}

async fn converse(service: Arc<Service>, stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static, url: Arc<str>) {
    let (mut stopping, throttle) = (service.stopping.subscribe(), Throttle::new(service.calls.clone()));
    let route = service_fn(move |request| {
        // It is counted before its task runs, or this connection would be read on meanwhile.
        let open = service.calls.open();
        grpc::route(service.clone(), url.clone(), request).map(move |response| {
            drop(open);
            Ok::<_, Infallible>(response)
        })
    });
    let connection = http2::Builder::new(TokioExecutor::new())
        .timer(TokioTimer::new())
        .keep_alive_interval(Duration::from_secs(120))
        .auto_date_header(false)
        .max_concurrent_streams(MAX_STREAMS_PER_CONNECTION)
        // A client may give up on all its calls at once.
        .max_pending_accept_reset_streams(MAX_STREAMS_PER_CONNECTION as usize)
        .initial_connection_window_size(4 << 20)
        .serve_connection(TokioIo::new(ClientSocket(stream, throttle)), route);
    let mut connection = std::pin::pin!(connection);
    tokio::select! {
        _ = &mut connection => return,
        () = stopping.wait_for(|stopping| *stopping).map(drop) => connection.as_mut().graceful_shutdown(),
    }
    let _ = connection.await;
}
