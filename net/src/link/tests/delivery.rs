use spider_core::limits::{MAX_MESSAGE_BYTES, MIB};

use super::*;

#[tokio::test]
async fn messages_arrive_whole_and_in_order_both_ways() {
    let (mut a, mut b) = pair().await;
    let small = [control(1), bulk(0), control(2), bulk(300)];
    small.iter().for_each(|message| a.send(&b, message.clone()));
    b.send(&a, bulk(MAX_MESSAGE_BYTES - 16));
    until([&mut a, &mut b], |[a, b]| a.messages().len() == 1 && b.messages().len() == 4).await;
    assert_eq!(b.messages(), small.each_ref());
    assert!(a.events[1] == Event::Message(Peer::Replica(b.key()), bulk(MAX_MESSAGE_BYTES - 16)));
}

#[tokio::test]
async fn an_execution_replica_links_to_an_agreement_replica() {
    let (cluster, keys) = genesis();
    let (mut a, mut b) = link(identity(&cluster), Identity { key: keys[0].clone(), ..identity(&cluster) }).await;
    a.send(&b, bulk(5 * MIB));
    b.send(&a, bulk(5 * MIB));
    until([&mut a, &mut b], |nodes| nodes.iter().all(|node| node.messages().len() == 1)).await;
}

#[tokio::test]
async fn a_full_queue_drops_bulk_and_control_passes_it() {
    let (mut a, mut b) = pair().await;
    (0..40).for_each(|number| a.send(&b, bulk(MIB + number)));
    a.send(&b, control(9));
    let kept = 40 - a.traffic.dropped.get() as usize;
    assert!((16..=24).contains(&kept), "{kept}");
    until([&mut a, &mut b], |[_, b]| b.messages().len() == kept + 1).await;
    assert!(b.messages()[0] == &control(9));
}

#[tokio::test]
async fn a_restarted_replica_is_dialled_again() {
    let (mut a, b) = pair().await;
    let Node { identity, listener, network, .. } = b;
    drop(network);
    until([&mut a], |[a]| a.disconnections().len() == 1).await;
    let mut b = Node::new(identity, listener);
    b.accept(&a);
    until([&mut a, &mut b], |[a, _]| a.network.has_links()).await;
    a.send(&b, control(1));
    until([&mut a, &mut b], |[_, b]| b.messages().len() == 1).await;
}

#[tokio::test]
async fn two_replicas_may_dial_each_other_and_lose_one_link() {
    let (mut a, mut b) = pair().await;
    b.dial(&a);
    until([&mut a, &mut b], |nodes| nodes.iter().all(|node| node.connections().len() == 2)).await;
    b.network.dial(&[], &[]);
    until([&mut a, &mut b], |nodes| nodes.iter().all(|node| node.connections().len() == 3)).await;
    a.send(&b, control(1));
    b.send(&a, control(2));
    until([&mut a, &mut b], |nodes| nodes.iter().all(|node| node.messages().len() == 1)).await;
    assert!(a.disconnections().is_empty() && b.disconnections().is_empty());
}

#[tokio::test]
async fn closing_sends_what_is_queued() {
    let (mut a, mut b) = pair().await;
    a.send(&b, control(1));
    tokio::join!(a.network.close(), until([&mut b], |[b]| b.disconnections().len() == 1));
    assert_eq!(b.messages(), [&control(1)]);
}

#[tokio::test]
async fn wan_delays_each_way_in_order_and_counts_bytes_by_region() {
    let cluster = genesis().0;
    let within = |region: &str| Identity { region: region.into(), wan: true, ..identity(&cluster) };
    let (mut a, mut b) = link(within("tokyo"), within("virginia")).await;
    for _ in 0..2 {
        let sent = Instant::now();
        (0..50).for_each(|number| a.send(&b, control(number)));
        until([&mut a, &mut b], |[_, b]| !b.messages().is_empty()).await;
        assert!(sent.elapsed() >= Duration::from_micros(74_800));
        until([&mut a, &mut b], |[_, b]| b.messages().len() == 50).await;
        assert!(b.messages().into_iter().cloned().eq((0..50).map(control)));
        assert_eq!(a.traffic.sent_bytes(), [(b.identity.region.clone(), true, 50 * (5 + 3))]);
        std::mem::swap(&mut a, &mut b);
    }
}

#[tokio::test]
async fn other_regions_dial_the_external_address_and_the_config_backs_the_registry_up() {
    let (cluster, keys) = genesis();
    let mut replica = Node::replica(Identity { key: keys[0].clone(), ..identity(&cluster) });
    let other = Node::replica(identity(&cluster));
    let (right, stale) = (replica.member.address.clone(), other.member.address.clone());

    let mut far = Node::new(Identity { region: "tokyo".into(), ..identity(&cluster) }, None);
    let member = Member { address: stale.clone(), external_address: right.clone(), ..replica.member.clone() };
    far.network.dial(std::slice::from_ref(&member), &[]);
    until([&mut far, &mut replica], |[far, _]| far.network.has_links()).await;

    let (name, region) = ("agreement-0".into(), "virginia".into());
    let configured = crate::config::AgreementAddress { name, region, address: right, external_address: None };
    let mut near = Node::new(Identity { agreement: vec![configured], ..identity(&cluster) }, None);
    assert_eq!(near.network.address_of(&member), Some(stale));
    near.network.dial(&[member], &[]);
    until([&mut near, &mut replica], |[near, _]| near.network.has_links()).await;
}

#[tokio::test]
async fn repeating_a_message_to_a_peer_that_says_nothing_does_not_make_a_link_look_slow() {
    let (mut a, mut b) = pair().await;
    let (started, mut backed_up) = (Instant::now(), Vec::new());
    while started.elapsed() < 3 * spider_core::link::SAMPLE_PERIOD {
        b.events.clear();
        a.send(&b, bulk(8192));
        until([&mut a, &mut b], |[_, b]| !b.messages().is_empty()).await;
        backed_up.extend(a.network.backed_up());
        tokio::time::sleep(spider_core::node::TICK).await;
    }
    assert_eq!(backed_up, []);
}
