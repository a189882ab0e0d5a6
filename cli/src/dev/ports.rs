//! Loopback ports that stay ours for as long as `dev` runs.

use std::io;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};

use tokio::net::TcpSocket;

use crate::deployment::Place;

#[derive(Default)]
pub struct Ports(Vec<Reservation>);

struct Reservation {
    address: SocketAddr,
    /// Bound, and never listening. Linux then gives the port to nobody who asks for a free one, and still lets our
    /// own process listen on it, again and again. Other systems would refuse that process too.
    _placeholder: Option<TcpSocket>,
    /// Placeholders can share a port, so runs keep each other out with the UDP port of the same number.
    _claim: UdpSocket,
}

impl Ports {
    pub fn reserve(&mut self) -> io::Result<SocketAddr> {
        let mut take_any = || self.take(SocketAddr::from((Ipv4Addr::LOCALHOST, 0)));
        (0..100).find_map(|_| take_any().ok()).map_or_else(take_any, Ok)
    }

    /// Takes back a port of an earlier run, unless something else has it now.
    pub fn reclaim(&mut self, address: SocketAddr) -> bool {
        self.0.iter().any(|reservation| reservation.address == address) || self.take(address).is_ok()
    }

    pub fn release(&mut self, address: SocketAddr) {
        self.0.retain(|reservation| reservation.address != address);
    }

    pub fn vacate(&mut self, place: &Place) {
        [place.listen, place.http].into_iter().flatten().for_each(|address| self.release(address));
    }

    fn take(&mut self, wanted: SocketAddr) -> io::Result<SocketAddr> {
        let socket = TcpSocket::new_v4()?;
        socket.set_reuseaddr(true)?;
        socket.bind(wanted)?;
        let address = socket.local_addr()?;
        let _claim = UdpSocket::bind(address)?;
        self.0.push(Reservation { address, _placeholder: cfg!(target_os = "linux").then_some(socket), _claim });
        Ok(address)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_reserved_port_is_open_to_our_listener_and_closed_to_another_run() {
        let (mut ours, mut theirs) = (Ports::default(), Ports::default());
        let address = ours.reserve().unwrap();
        assert!(!theirs.reclaim(address));
        let _listener = tokio::net::TcpListener::bind(address).await.unwrap();
        ours.release(address);
        assert!(!theirs.reclaim(address), "something listens on it");
    }
}
