use tokio::io::{AsyncReadExt, AsyncWriteExt};

use spider_core::level::Level;

use super::*;

#[tokio::test]
async fn a_wrong_cluster_is_told_apart_from_a_wrong_key() {
    let cluster = genesis().0;
    let mut replica = Node::replica(identity(&cluster));
    let mut foreign = Node::client(identity(&genesis().0), &replica);
    let mut misled = Node::new(identity(&cluster), None);
    misled.network.dial(&[Member { key: vec![1; 32].into(), ..replica.member.clone() }], &[]);
    until([&mut foreign, &mut misled, &mut replica], |[a, b, _]| a.network.all_failed() && b.network.all_failed())
        .await;

    let (foreign, misled) = (foreign.failure().unwrap(), misled.failure().unwrap());
    assert!(
        foreign.mismatch && foreign.reason.contains(&format!("cluster {:.12}", cluster.cluster_id())),
        "{foreign:?}"
    );
    assert!(!misled.mismatch && misled.reason.contains("another replica"), "{misled:?}");
    assert!(replica.events.is_empty());
}

#[test]
fn another_wire_version_or_an_unknown_region_is_refused() {
    let own = Identity { wan: true, ..identity(&genesis().0) };
    let mut headers = own.headers(None);
    assert_eq!(own.check(&headers).ok().unwrap().delay, Duration::from_micros(500));
    headers.insert("spider-wire-version", 99.into());
    assert!(own.check(&headers).err().unwrap().message().contains("not 99"));
    let lost = Identity { region: "atlantis".into(), ..own.clone() };
    assert!(own.check(&lost.headers(None)).err().unwrap().message().contains(r#""atlantis"; it knows virginia"#));
}

#[tokio::test]
async fn a_replica_is_linked_only_while_it_is_known() {
    let cluster = genesis().0;
    let (mut a, mut b) = (Node::replica(identity(&cluster)), Node::replica(identity(&cluster)));
    a.dial(&b);
    until([&mut a, &mut b], |[_, b]| b.messages().len() == 2).await;
    assert!(a.failure().unwrap().reason.contains("does not know this replica") && !b.network.has_links());

    // As a stranger it may still ask for the chain and the directory.
    assert_eq!(b.messages(), [&Kind::AskChain(0).into(), &Kind::AskDirectory(0).into()]);
    let directory = Message::from(Kind::Directory(Default::default()));
    b.network.send(b.connections()[0], directory.clone());
    until([&mut a, &mut b], |[a, _]| !a.events.is_empty()).await;
    assert_eq!(std::mem::take(&mut a.events), [Event::Message(Peer::Replica(b.key()), directory)]);

    b.accept(&a);
    until([&mut a, &mut b], |nodes| nodes.iter().all(|node| node.network.has_links())).await;
    b.send(&a, control(1));
    b.network.accept(&[]);
    a.send(&b, control(2));
    until([&mut a, &mut b], |[a, _]| a.failure().is_some()).await;
    assert_eq!(a.messages(), [&control(1)]);
    assert!(!b.messages().contains(&&control(2)) && b.disconnections().contains(&Peer::Replica(a.key())));
}

#[tokio::test]
async fn a_required_level_keeps_out_older_replicas_and_no_client() {
    let cluster = genesis().0;
    let (mut old, mut new) = (Node::replica(identity(&cluster)), Node::replica(identity(&cluster)));
    let socket = bind();
    old.member.address = socket.local_addr().unwrap().to_string();
    old.network = Network::listening(old.identity.clone(), socket, Level::FIRST, Traffic::default()).unwrap();
    old.accept(&new);
    new.accept(&old);
    old.dial(&new);
    new.dial(&old);
    until([&mut old, &mut new], |nodes| nodes.iter().all(|node| node.connections().len() == 2)).await;

    new.network.require_level(Level::NEWEST);
    assert!(!new.network.has_links());
    let is_refused = |node: &&mut Node| node.failure().is_some_and(|failure| failure.reason.contains("only level 1"));
    until([&mut old, &mut new], |nodes| nodes.iter().all(is_refused)).await;

    let mut client = Node::new(identity(&cluster), None);
    client.network = Network::new(client.identity.clone(), crate::link::Role::Client, Level::FIRST, Traffic::default());
    client.dial(&new);
    until([&mut client, &mut new], |[client, _]| client.network.has_links()).await;
    assert!(!new.network.has_links());
}

#[tokio::test]
async fn a_newer_link_of_one_key_replaces_the_older() {
    let (mut old, mut b) = pair().await;
    let mut new = Node::replica(old.identity.clone());
    new.dial(&b);
    until([&mut new, &mut b], |[new, b]| new.network.has_links() && b.connections().len() == 2).await;
    b.send(&new, control(1));
    until([&mut new, &mut b], |[new, _]| new.messages().len() == 1).await;
    until([&mut old], |[old]| old.disconnections().len() == 1).await;
    assert!(old.messages().is_empty() && b.disconnections().is_empty());
}

#[tokio::test]
async fn a_seed_is_identified_by_its_key_and_its_link_is_kept() {
    let cluster = genesis().0;
    let (mut replica, mut client) = (Node::replica(identity(&cluster)), Node::new(identity(&cluster), None));
    client.network.dial(&[], &[replica.member.address.replace("127.0.0.1", "localhost")]);
    until([&mut client, &mut replica], |nodes| nodes.iter().all(|node| !node.events.is_empty())).await;
    client.dial(&replica);
    let peer = replica.connections()[0];
    assert!(matches!(peer, Peer::Client { key, .. } if key == client.key()));
    replica.network.send(peer, control(1));
    until([&mut client, &mut replica], |[client, _]| !client.messages().is_empty()).await;
    assert_eq!(client.connections(), [Peer::Replica(replica.key())]);
}

#[tokio::test]
async fn plain_text_and_idle_sockets_keep_nobody_out() {
    let cluster = genesis().0;
    let mut replica = Node::replica(identity(&cluster));
    let connect = || tokio::net::TcpStream::connect(replica.member.address.clone());
    let mut plain = connect().await.unwrap();
    plain.write_all(b"GET / HTTP/1.1\r\n\r\n").await.unwrap();
    let mut answer = Vec::new();
    let _ = plain.read_to_end(&mut answer).await;
    assert!(!answer.starts_with(b"HTTP"));
    let _idle = futures::future::try_join_all((0..50).map(|_| connect())).await.unwrap();

    let mut client = Node::client(identity(&cluster), &replica);
    until([&mut client, &mut replica], |[_, replica]| !replica.events.is_empty()).await;
    assert!(matches!(replica.events[..], [Event::Connected(Peer::Client { key, .. })] if key == client.key()));
}

#[tokio::test]
async fn an_address_that_accepts_and_says_nothing_is_given_up() {
    let (mute, mut client) = (bind(), Node::new(identity(&genesis().0), None));
    client.network.dial(&[], &[mute.local_addr().unwrap().to_string()]);
    until([&mut client], |[client]| client.failure().is_some()).await;
    assert!(client.failure().unwrap().reason.contains("no answer within 5s"), "{:?}", client.failure());
}
