//! The `host:port` of a replica. No name is resolved here.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

/// Checks that this has the form `host:port`.
pub fn check_address(address: &str) -> Result<(), String> {
    let is_name = |host: &str| !host.is_empty() && host.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
    let port = match (address.parse::<SocketAddr>(), address.rsplit_once(':')) {
        (Ok(address), _) => address.port(),
        (_, Some((host, port))) if is_name(host) => port.parse().unwrap_or(0),
        _ => 0,
    };
    if port == 0 { Err(format!("{address:?} is not host:port, such as 10.0.0.5:7100")) } else { Ok(()) }
}

/// Also refuses what can lead to no machine. It is for addresses that are being set: a config with one such among its
/// addresses may work, and must still load.
pub fn check_dialable(address: &str) -> Result<(), String> {
    check_address(address)?;
    let host = address.rsplit_once(':').map_or(address, |(host, _)| host);
    let labels = || host.strip_suffix('.').unwrap_or(host).split('.');
    let is_label = |label: &str| (1..=63).contains(&label.len()) && !label.starts_with('-') && !label.ends_with('-');
    let flaw = match address.parse::<SocketAddr>().map(|address| address.ip().to_canonical()) {
        Ok(ip) if ip.is_unspecified() => "stands for every interface, which can be bound and not dialled",
        Ok(ip) if ip.is_multicast() || ip == IpAddr::V4(Ipv4Addr::BROADCAST) => "stands for many machines",
        Ok(_) => return Ok(()),
        Err(_) if host.len() > 254 || !labels().all(is_label) => "is no host name",
        Err(_) if labels().next_back().is_some_and(|last| last.bytes().all(|byte| byte.is_ascii_digit())) => {
            "is no IP address: that has four numbers from 0 to 255, without leading zeros"
        }
        Err(_) => return Ok(()),
    };
    Err(format!("{host:?} {flaw}; give the address at which others reach the replica, such as 10.0.0.5:7100"))
}
