//! From an address to a socket.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::net::{TcpStream, lookup_host};
use tokio::time::timeout;

use super::transport::ANSWER_TIME;

/// The head start that each of a name's addresses gets on the next (RFC 8305).
const HEAD_START: Duration = Duration::from_millis(250);

/// The resolver has timeouts of its own, and asks its second server only after seconds.
pub async fn connect(address: &str) -> io::Result<TcpStream> {
    connect_to_any(lookup_host(address).await?.collect::<Vec<_>>()).await
}

/// An address that swallows packets does not keep the others from being tried.
async fn connect_to_any(addresses: Vec<SocketAddr>) -> io::Result<TcpStream> {
    let late = |_| io::Error::new(io::ErrorKind::TimedOut, format!("no answer within {ANSWER_TIME:?}"));
    let attempt = |address| async move { timeout(ANSWER_TIME, TcpStream::connect(address)).await.map_err(late)? };
    let (mut untried, mut attempts) = (addresses.into_iter(), FuturesUnordered::new());
    let mut failure = io::Error::other("the name has no address");
    loop {
        attempts.extend(untried.next().map(attempt));
        match timeout(HEAD_START, attempts.next()).await {
            Ok(Some(Ok(stream))) => return Ok(stream),
            Ok(Some(Err(error))) => failure = error,
            Ok(None) => return Err(failure),
            Err(_) => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn an_address_that_does_not_answer_gives_way_to_the_next() {
        // Once its backlog is full, a listener ignores further attempts.
        let deaf = tokio::net::TcpSocket::new_v4().unwrap();
        deaf.bind(([127, 0, 0, 1], 0).into()).unwrap();
        let (deaf, mut backlog) = (deaf.listen(1).unwrap(), Vec::new());
        while let Ok(stream) = timeout(HEAD_START, TcpStream::connect(deaf.local_addr().unwrap())).await {
            backlog.push(stream);
        }
        let good = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let stream = connect_to_any(vec![deaf.local_addr().unwrap(), good.local_addr().unwrap()]).await.unwrap();
        assert_eq!(stream.peer_addr().unwrap(), good.local_addr().unwrap());
    }
}
