//! The client without a cluster. The command's tests run it against real ones.

use std::net::TcpListener;
use std::time::Duration;

use spider_core::node::TICK;
use spider_net::{Event, Identity, Network, Traffic};
use spider_proto::Founder;
use tokio::sync::mpsc;

use crate::*;

fn config(seed: String) -> ClientConfig {
    let key = || PrivateKey::generate().public_key();
    let founders =
        (0..4).map(|index| Founder { name: format!("agreement-{index}"), key: key().to_bytes(), heavy: false });
    let genesis = Genesis::new(founders.collect(), key(), false, Genesis::default_parameters()).unwrap();
    let mut config = ClientConfig::new("tokyo", PrivateKey::generate(), genesis, Vec::new());
    config.seeds = vec![seed];
    config
}

/// Accepts links for a new cluster, and never says a word on them.
fn mute_replica() -> (ClientConfig, mpsc::UnboundedReceiver<Event>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let config = config(listener.local_addr().unwrap().to_string());
    let ClientConfig { genesis, region, wan, agreement, .. } = config.clone();
    let identity = Identity { key: PrivateKey::generate(), genesis, region, wan, agreement };
    let mut network = Network::for_replica(identity, listener, Traffic::default()).unwrap();
    let (sender, events) = mpsc::unbounded_channel();
    tokio::spawn(async move {
        loop {
            let _ = tokio::time::timeout(TICK, network.ready()).await;
            network.begin_turn(|_| true);
            std::iter::from_fn(|| network.next_event()).for_each(|event| drop(sender.send(event)));
        }
    });
    (config, events)
}

#[tokio::test]
async fn an_unreachable_cluster_applies_nothing_and_each_address_says_why() {
    // Bound and not listening, so it refuses connections and nobody else gets the port.
    let closed = tokio::net::TcpSocket::new_v4().unwrap();
    closed.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let seed = closed.local_addr().unwrap().to_string();
    let client = Client::new(config(seed.clone())).unwrap().with_timeout(Duration::from_millis(50));
    while !client.write("a").await.unwrap_err().to_string().contains(&format!("seed at {seed}: Connection refused")) {}
    let errors = [
        client.write("a").await.unwrap_err(),
        client.weak_read("a", Freshness::Monotonic).await.unwrap_err(),
        client.describe().await.unwrap_err(),
        client.directory().await.unwrap_err(),
        client.status().await.unwrap_err(),
    ];
    assert_eq!(errors.map(|error| error.kind()), [ErrorKind::Unreachable; 5]);
    assert!(matches!(client.write(vec![0; 2 << 20]).await, Err(Error::TooLarge { .. })));
}

#[tokio::test]
async fn a_wrong_cluster_fails_every_call_without_waiting_for_its_timeout() {
    let (theirs, _events) = mute_replica();
    let client = Client::new(config(theirs.seeds[0].clone())).unwrap().with_timeout(Duration::MAX);
    for error in [client.write("a").await.err(), client.read("a").await.err(), client.status().await.err()] {
        assert!(matches!(error, Some(Error::WrongCluster { .. })), "{error:?}");
    }
}

#[tokio::test]
async fn a_call_past_the_limit_is_refused_while_the_others_wait() {
    let (config, _events) = mute_replica();
    let (client, mut calls) = (Client::new(config).unwrap().with_timeout(Duration::MAX), tokio::task::JoinSet::new());
    for client in vec![client; spider_core::client::MAX_OPEN_CALLS + 1] {
        calls.spawn(async move { client.write("a").await });
    }
    assert_eq!(calls.join_next().await.unwrap().unwrap(), Err(Error::Overloaded));
    assert!(calls.try_join_next().is_none());
}

#[tokio::test]
async fn the_last_clone_closes_the_links() {
    let (config, mut events) = mute_replica();
    let client = Client::new(config).unwrap().with_timeout(Duration::from_millis(1));
    let Some(Event::Connected(peer)) = events.recv().await else { panic!("a link starts with its event") };
    assert_eq!(client.read("a").await.unwrap_err().kind(), ErrorKind::Unreachable);
    drop(client);
    while events.recv().await != Some(Event::Disconnected(peer)) {}
}

#[test]
fn a_client_outside_a_runtime_is_an_error() {
    assert_eq!(Client::new(config("127.0.0.1:1".into())).unwrap_err().kind(), ErrorKind::Config);
}
