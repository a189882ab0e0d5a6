//! Limits, rights, the quota and large answers.

use rustix::process::Signal;
use tonic::Code;

use super::tools::Gateway;
use super::wire::*;
use crate::harness::{Cluster, block_on, eventually};

#[test]
fn a_request_past_a_limit_gets_etcds_error_and_changes_nothing() {
    let cluster = Cluster::start("--regions virginia");
    let gateway = Gateway::start(&cluster, "virginia");
    let etcd = gateway.client();
    let invalid = |text| refused(Code::InvalidArgument, text);
    assert_eq!(etcd.put(Put::new("", "value")), invalid("key is not provided"));
    assert_eq!(etcd.put(Put::new("key", vec![0; 1_600_000])), invalid("request is too large"));
    assert_eq!(etcd.put(Put::new(vec![1; 40_000], "")), invalid("request is too large"));
    assert_eq!(etcd.put(Put::new("key", vec![0; 2_200_000])).unwrap_err().0, Code::ResourceExhausted);
    assert_eq!(etcd.put(Put::new("key", "").lease(7)), refused(Code::NotFound, "requested lease not found"));

    let nested = (0..200).fold(Txn::new(), |inner, _| Txn::new().then(inner));
    for txn in [nested, Txn { success: vec![Range::key("key").into(); 129], ..Txn::new() }] {
        assert_eq!(etcd.txn(txn), refused(Code::InvalidArgument, "too many operations in txn request"));
    }
    // A million empty compares, each of which would take a hundred bytes once decoded.
    let flood = block_on(etcd.call::<TxnResponse>("KV/Txn", Flood { parts: vec![(); 1_000_000] }));
    assert_eq!(flood, refused(Code::InvalidArgument, "too many operations in txn request"));
    assert_eq!(block_on(etcd.call::<PutResponse>("KV/Put", 7u64)).unwrap_err().0, Code::Internal);
    for method in ["KV/RangeStream", "Auth/Authenticate", "Maintenance/Snapshot", "Cluster/MemberAdd"] {
        assert_eq!(block_on(etcd.call::<()>(method, ())).unwrap_err().0, Code::Unimplemented);
    }

    block_on(async {
        let (mut stream, _) = etcd.watch(watch_prefix("key")).await;
        (0..10_000).for_each(|_| stream.create(watch_prefix("key")));
        for id in 1..10_000 {
            assert_eq!(stream.next().await.unwrap().watch_id, id);
        }
        assert_eq!(stream.next().await.unwrap().cancel_reason, "etcdserver: too many requests");
    });
    gateway.wait_for_page("/metrics", "spider_gateway_watchers 0");
    gateway.wait_for_page("/metrics", "spider_gateway_requests_total{method=\"Put\",code=\"InvalidArgument\"} 3");
    assert!(gateway.peak_mib().is_none_or(|mib| mib < 100), "{:?}", gateway.peak_mib());
    assert_eq!(etcd.put(Put::new("key", vec![0; 3 << 19])), Ok(2));
}

#[derive(prost::Message)]
struct Flood {
    #[prost(message, repeated, tag = "1")]
    parts: Vec<()>,
}

#[test]
fn a_range_of_100_mib_works_and_so_do_large_previous_values() {
    let cluster = Cluster::start("--regions virginia");
    let gateway = Gateway::start(&cluster, "virginia");
    let etcd = gateway.client();
    let value = |index: u8| vec![index; 1_500_000];
    for index in 0..70 {
        etcd.put(Put::new(vec![b'k', index], value(index))).unwrap();
    }
    let has_values = |pairs: &[KeyValue], indices: &[u8]| {
        pairs.len() == indices.len() && pairs.iter().zip(indices).all(|(pair, index)| pair.value == value(*index))
    };
    assert!(has_values(&etcd.range(Range::prefix("k")).unwrap().pairs, &Vec::from_iter(0..70)));
    let newest = etcd.range(Range::prefix("k").weak().limit(3).sorted(SortTarget::Key, SortOrder::Descend)).unwrap();
    assert!(has_values(&newest.pairs, &[69, 68, 67]) && newest.more && newest.count == 70);

    let watch = CreateWatch { previous: true, ..watch_prefix("k") };
    let [mut whole, mut fragmented] =
        [false, true].map(|fragment| block_on(etcd.watch(CreateWatch { fragment, ..watch.clone() })).0);
    let txn = Txn::new()
        .then(Put::new("k\0", value(99)).with_previous())
        .then(Range::between("k\0", "k\x03"))
        .then(Delete::between("k\x01", "k\x03").with_previous());
    let responses: Vec<_> = etcd.txn(txn).unwrap().responses.into_iter().filter_map(|response| response.kind).collect();
    use step_response::Kind;
    let [Kind::Put(put), Kind::Range(range), Kind::Delete(delete)] = &responses[..] else { panic!("other steps ran") };
    assert!(has_values(put.previous.as_slice(), &[0]));
    assert!(has_values(&range.pairs, &[99, 1, 2]) && has_values(&delete.previous, &[1, 2]));

    let events = block_on(whole.next()).unwrap().events;
    assert!(has_values(&Vec::from_iter(events.iter().filter_map(|event| event.previous.clone())), &[0, 1, 2]));
    for (event, is_followed) in events.into_iter().zip([true, true, false]) {
        let part = block_on(fragmented.next()).unwrap();
        assert!(part.events == [event] && part.fragment == is_followed);
    }
}

#[test]
fn a_gateway_has_only_its_identitys_rights_and_loses_them_in_mid_watch() {
    let cluster = Cluster::start("--regions virginia");
    let admin = |words: &str| cluster.spider("virginia", words).ok();
    admin("client add web --write mine/ --read shared/");
    let gateway =
        Gateway::run(&cluster, cluster.spider("virginia", "gateway --listen 127.0.0.1:0 --config web.client.toml"));
    let etcd = gateway.client();
    let denied = refused(Code::PermissionDenied, "permission denied");
    assert_eq!(etcd.put(Put::new("mine/key", "")), Ok(2));
    assert_eq!(etcd.put(Put::new("shared/key", "")).map(drop), denied);
    assert_eq!(etcd.range(Range::prefix("").weak()).map(drop), denied);
    assert_eq!(etcd.txn(Txn::new().when(Compare::absent("secret"))).map(drop), denied);
    assert_eq!(etcd.txn(Txn::new().then(Put::new("mine/key", "")).otherwise(Range::key("secret"))).map(drop), denied);
    assert!(block_on(etcd.watch(watch_prefix("s"))).1.cancel_reason.ends_with("etcdserver: permission denied"));

    let [mut mine, mut shared] = ["mine/", "shared/"].map(|prefix| block_on(etcd.watch(watch_prefix(prefix))).0);
    admin("put shared/key seen");
    assert_eq!(block_on(shared.events_until(3)).len(), 1);
    admin("client add web --write mine/");
    admin("put shared/key unseen");
    let ended = block_on(shared.next()).unwrap();
    assert!(ended.canceled && ended.events.is_empty() && ended.cancel_reason.ends_with("permission denied"));
    admin("put mine/key still");
    assert_eq!(block_on(mine.events_until(5)).len(), 1);

    admin("client remove web");
    admin("put mine/key unseen");
    let ended = block_on(mine.next()).unwrap();
    assert!(ended.canceled && ended.events.is_empty() && ended.cancel_reason.ends_with("permission denied"));
    assert_eq!(etcd.range(Range::key("mine/key")).map(drop), denied);
    gateway.wait_for_page("/readyz", "503");
}

#[test]
fn the_quota_raises_the_alarm_until_there_is_room_again() {
    let cluster = Cluster::start("--regions virginia --set quota_bytes=100000,compact_grace_ms=1");
    let gateway = Gateway::start(&cluster, "virginia");
    let etcd = gateway.client();
    let alarms = || block_on(etcd.call::<AlarmResponse>("Maintenance/Alarm", ())).unwrap().alarms;
    assert_eq!(alarms(), []);
    etcd.put(Put::new("large", vec![0; 100_000])).unwrap();
    assert_eq!(etcd.put(Put::new("key", "")), refused(Code::ResourceExhausted, "mvcc: database space exceeded"));
    assert_eq!(alarms()[0].kind(), AlarmKind::NoSpace);
    gateway.wait_for_page("/readyz", "the store is full");
    gateway.wait_for_page("/readyz?exclude=cluster", "200 OK");
    etcd.txn(Txn::new().then(Delete::key("large"))).unwrap();
    eventually("there is room again", || etcd.put(Put::new("key", "")));
    assert_eq!(alarms(), []);
    gateway.wait_for_page("/readyz", "200 OK");
}

#[test]
fn a_write_that_timed_out_is_not_sent_again_as_a_new_one() {
    let cluster = Cluster::start("--regions virginia");
    let gateway = Gateway::run(&cluster, cluster.command("gateway --listen 127.0.0.1:0 --timeout 2s"));
    let etcd = gateway.client();
    eventually("the gateway writes", || etcd.put(Put::new("warm", "")));
    let followers = cluster.followers();
    followers.iter().for_each(|name| cluster.signal(name, Signal::STOP));
    assert_eq!(etcd.put(Put::new("key", "")), refused(Code::Unavailable, "request timed out"));
    assert_eq!(eventually("weak reads go on", || etcd.range(Range::key("warm").weak())).count, 1);
    followers.iter().for_each(|name| cluster.signal(name, Signal::CONT));
    eventually("the gateway writes again", || etcd.put(Put::new("warm", "")));
    let stored = eventually("the gateway reads", || etcd.range(Range::key("key"))).pairs;
    assert!(stored.iter().all(|pair| pair.version == 1), "{stored:?}");
}
