//! A wide-area link on loopback, which can be slowed down and cut.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use spider_replica::ReplicaConfig;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::{Mutex, watch};
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::{Cluster, RUNTIME};

const SEGMENT_BYTES: usize = 8192;
/// What each connection holds on the way, as a router's queue would.
const BUFFER_BYTES: u32 = 64 * 1024;

/// All connections share its bandwidth, in each direction.
#[derive(Default)]
pub struct Proxy {
    line: Arc<Line>,
    listeners: JoinSet<()>,
    ports: Vec<TcpSocket>,
}

#[derive(Default)]
struct Line {
    /// 0 for no limit.
    bits_per_second: AtomicU64,
    is_cut: watch::Sender<bool>,
    free_at: [Mutex<Option<Instant>>; 2],
    moved: AtomicU64,
}

impl Proxy {
    /// Restarts the replica on another port, and takes its place at the address that everyone dials.
    pub fn guard(&mut self, cluster: &mut Cluster, replica: &str) {
        let hidden = bind(([127, 0, 0, 1], 0).into());
        cluster.reconfigure(replica, |config| {
            self.forward(std::mem::replace(&mut config.listen, hidden.local_addr().unwrap()), config.listen);
        });
        self.ports.push(hidden);
    }

    /// Restarts the replica, so that it dials the agreement group through this proxy.
    pub fn lead_home(&mut self, cluster: &mut Cluster, replica: &str) {
        cluster.reconfigure(replica, |config| {
            for home in &mut config.agreement {
                home.address = self.forward(([127, 0, 0, 1], 0).into(), home.address.parse().unwrap()).to_string();
            }
        });
    }

    pub fn limit(&self, bits_per_second: u64) {
        self.line.bits_per_second.store(bits_per_second, Relaxed);
    }

    /// While it is cut nothing passes, and neither end is told.
    pub fn set_cut(&self, is_cut: bool) {
        self.line.is_cut.send_replace(is_cut);
    }

    /// What has passed either way since the last call.
    pub fn take_moved_bytes(&self) -> usize {
        self.line.moved.swap(0, Relaxed) as usize
    }

    fn forward(&mut self, from: SocketAddr, to: SocketAddr) -> SocketAddr {
        let _inside = RUNTIME.enter();
        let listener = bind(from).listen(128).unwrap();
        let address = listener.local_addr().unwrap();
        self.listeners.spawn(self.line.clone().accept(listener, to));
        address
    }
}

fn bind(address: SocketAddr) -> TcpSocket {
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_reuseaddr(true).unwrap();
    socket.set_recv_buffer_size(BUFFER_BYTES).unwrap();
    socket.bind(address).unwrap();
    socket
}

impl Line {
    async fn accept(self: Arc<Self>, listener: TcpListener, to: SocketAddr) {
        let mut connections = JoinSet::new();
        while let Ok((near, _)) = listener.accept().await {
            let line = self.clone();
            connections.spawn(async move {
                let far = TcpSocket::new_v4()?;
                far.set_recv_buffer_size(BUFFER_BYTES)?;
                let far = far.connect(to).await?;
                near.set_nodelay(true).and(far.set_nodelay(true))?;
                let ((near_in, near_out), (far_in, far_out)) = (near.into_split(), far.into_split());
                tokio::try_join!(line.carry(0, near_in, far_out), line.carry(1, far_in, near_out))
            });
        }
    }

    async fn carry(&self, direction: usize, mut from: OwnedReadHalf, mut to: OwnedWriteHalf) -> std::io::Result<()> {
        let mut segment = [0; SEGMENT_BYTES];
        loop {
            let bytes = from.read(&mut segment).await?;
            self.is_cut.subscribe().wait_for(|is_cut| !is_cut).await.map(drop).unwrap();
            if bytes == 0 {
                return Ok(());
            }
            if let Some(micros) = (8_000_000 * bytes as u64).checked_div(self.bits_per_second.load(Relaxed)) {
                let mut free_at = self.free_at[direction].lock().await;
                let start = free_at.unwrap_or_else(Instant::now).max(Instant::now());
                let end = *free_at.insert(start + Duration::from_micros(micros));
                drop(free_at);
                tokio::time::sleep_until(end).await;
            }
            to.write_all(&segment[..bytes]).await?;
            self.moved.fetch_add(bytes as u64, Relaxed);
        }
    }
}

impl Cluster {
    fn reconfigure(&mut self, replica: &str, change: impl FnOnce(&mut ReplicaConfig)) {
        self.end(replica, rustix::process::Signal::TERM);
        let path = self.path(replica).join("replica.toml");
        let mut config = ReplicaConfig::load(&path).unwrap();
        change(&mut config);
        config.save(&path).unwrap();
        self.revive(replica);
    }
}
