use spider_core::limits::{MAX_CLIENT_MESSAGE_BYTES, MAX_MESSAGE_BYTES, MIB};

use super::super::eviction::STRANGERS;
use super::*;

async fn join(replica: &mut Node, known: bool) -> Node {
    let mut client = Node::client(identity(&replica.identity.genesis), replica);
    replica.known_clients.extend(known.then(|| client.key()));
    let before = replica.connections().len();
    until([&mut client, replica], |[client, replica]| {
        client.network.has_links() && replica.connections().len() > before
    })
    .await;
    client
}

#[tokio::test]
async fn a_message_past_its_limit_ends_the_link() {
    let (mut a, mut b) = pair().await;
    a.send(&b, bulk(MAX_MESSAGE_BYTES));
    until([&mut a, &mut b], |[_, b]| !b.disconnections().is_empty()).await;

    let mut client = join(&mut a, true).await;
    client.send(&a, bulk(MAX_CLIENT_MESSAGE_BYTES - 16));
    client.send(&a, bulk(MAX_CLIENT_MESSAGE_BYTES));
    until([&mut client, &mut a], |[client, _]| !client.disconnections().is_empty()).await;
    assert_eq!((a.messages().len(), b.messages().len()), (1, 0));
}

#[tokio::test]
async fn strangers_push_out_only_each_other() {
    let mut replica = Node::replica(identity(&genesis().0));
    let _known = join(&mut replica, true).await;
    let mut strangers = Vec::new();
    for _ in 0..STRANGERS.connections + 3 {
        strangers.push(join(&mut replica, false).await);
    }
    until([&mut replica], |[replica]| replica.disconnections().len() == 3).await;
    assert_eq!(replica.disconnections(), replica.connections()[1..4]);
}

#[tokio::test]
async fn a_stranger_that_holds_too_much_is_closed() {
    let mut replica = Node::replica(identity(&genesis().0));
    let _clients = (join(&mut replica, true).await, join(&mut replica, false).await);
    let peers = replica.connections();
    for peer in &peers {
        replica.network.send(*peer, bulk(STRANGERS.bytes + MIB));
    }
    until([&mut replica], |[replica]| !replica.disconnections().is_empty()).await;
    assert_eq!((replica.disconnections(), replica.traffic.evicted.get()), (vec![peers[1]], 1));
}

#[tokio::test]
async fn a_flood_starves_no_client() {
    for flooder_is_known in [false, true] {
        let mut replica = Node::replica(identity(&genesis().0));
        let (mut flooder, mut client) = (join(&mut replica, flooder_is_known).await, join(&mut replica, true).await);
        (0..20_000).for_each(|_| flooder.send(&replica, bulk(10)));
        until([&mut replica], |[replica]| !replica.messages().is_empty()).await;
        client.send(&replica, control(1));
        until([&mut replica], |[replica]| replica.messages().contains(&&control(1))).await;
        assert!(replica.messages().len() < 10_000, "{}", replica.messages().len());
    }
}
