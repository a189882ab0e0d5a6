//! Probes, metrics, and the alerts and the dashboard that are built on them.

use std::collections::BTreeSet;
use std::fs;
use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::process::Signal;
use serde_json::{Value, json};
use spider_replica::{LogFormat, ReplicaConfig};

use crate::harness::{Cluster, Load, PATIENCE, Running, TINY_WINDOWS, eventually};

fn in_project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

/// The body of a 200, or else the whole answer.
pub fn get(address: SocketAddr, path: &str) -> Result<String, String> {
    let fetch = || -> io::Result<String> {
        let (mut stream, mut answer) = (TcpStream::connect(address)?, String::new());
        stream.set_read_timeout(Some(PATIENCE))?;
        write!(stream, "GET {path} HTTP/1.0\r\n\r\n")?;
        stream.read_to_string(&mut answer).map(|_| answer)
    };
    let answer = fetch().map_err(|error| error.to_string())?;
    match answer.split_once("\r\n\r\n") {
        Some((head, body)) if head.split(' ').nth(1) == Some("200") => Ok(body.into()),
        _ => Err(answer),
    }
}

pub fn http_of(cluster: &Cluster, replica: &str) -> SocketAddr {
    ReplicaConfig::load(cluster.path(replica).join("replica.toml")).unwrap().http.unwrap()
}

/// The HTTP addresses of every replica and gateway.
fn targets(cluster: &Cluster) -> Vec<SocketAddr> {
    let state: toml::Table = fs::read_to_string(cluster.path("dev.toml")).unwrap().parse().unwrap();
    let gateways = state["gateways"].as_table().unwrap().values();
    let gateways = gateways.map(|gateway| gateway["http"].as_str().unwrap().parse().unwrap());
    cluster.replicas().iter().map(|replica| http_of(cluster, replica)).chain(gateways).collect()
}

/// The metrics and labels of Spider's that a text names, with each histogram under its own name.
fn names_in(text: &str) -> BTreeSet<String> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_').filter(|word| word.starts_with("spider_"));
    let family = |word: &str| word.split_inclusive("_seconds").next().unwrap().to_owned();
    // The operator's own tests check its metrics.
    words.filter(|word| !word.starts_with("spider_operator_")).map(family).collect()
}

/// Makes a call that the gateway counts, with no etcd tools: a `Range` request for the key "k".
fn call_gateway(cluster: &Cluster) {
    crate::harness::block_on(async {
        let endpoint = tonic::transport::Endpoint::from_shared(format!("http://{}", cluster.etcd_endpoint("tokyo")));
        let mut grpc = tonic::client::Grpc::new(endpoint.unwrap().connect().await.unwrap());
        grpc.ready().await.unwrap();
        let (request, path) = (tonic::Request::new("k".to_owned()), "/etcdserverpb.KV/Range".parse().unwrap());
        grpc.unary(request, path, tonic_prost::ProstCodec::<String, ()>::default()).await.unwrap();
    });
}

#[test]
fn every_metric_that_is_named_exists_and_every_one_that_exists_is_documented() {
    let mut cluster = Cluster::start(TINY_WINDOWS);
    // Offences have series only once there are some.
    cluster.make_liar("tokyo-1", "replies,checkpoints");
    let load = Load::start(&cluster, &["tokyo"]);
    call_gateway(&cluster);
    let named = |file| names_in(&fs::read_to_string(in_project(file)).unwrap());
    let documented = named("docs/monitoring.md");
    for file in ["deploy/monitoring/alerts.yaml", "deploy/monitoring/dashboard.json"] {
        assert!(named(file).len() > 10);
        assert_eq!(named(file).difference(&documented).collect::<Vec<_>>(), [""; 0], "{file}");
    }
    let targets = targets(&cluster);
    eventually("the samples have the documented names", || {
        let pages = targets.iter().map(|target| get(*target, "/metrics")).collect::<Result<String, _>>()?;
        let served = names_in(&pages.lines().filter(|line| !line.starts_with('#')).collect::<Vec<_>>().join("\n"));
        let odd: Vec<_> = served.symmetric_difference(&documented).collect();
        if odd.is_empty() { Ok(()) } else { Err(format!("{odd:?}")) }
    });
    load.finish();
}

#[test]
fn a_replica_without_a_quorum_is_alive_says_why_it_is_not_ready_and_stops_cleanly() {
    let cluster = Cluster::start("--regions virginia");
    let (http, path) = (http_of(&cluster, "agreement-3"), cluster.path("agreement-3/replica.toml"));
    eventually("it is ready", || get(http, "/readyz"));
    (0..3).for_each(|index| cluster.kill(&format!("agreement-{index}")));
    cluster.wipe("agreement-3");
    let mut config = ReplicaConfig::load(&path).unwrap();
    config.log_format = LogFormat::Json;
    config.save(&path).unwrap();

    let log = cluster.root().join("json.log");
    let mut replica = cluster.command("replica --config").arg(&path).start(&log);
    eventually("it is alive", || get(http, "/healthz"));
    eventually("it says that it rebuilds", || match get(http, "/readyz").unwrap_err() {
        answer if answer.contains(" 503 ") && answer.contains("no record of its votes") => Ok(()),
        answer => Err(answer),
    });
    replica.signal(Signal::TERM);
    assert!(replica.wait().success());
    let log = fs::read_to_string(log).unwrap();
    let lines: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(lines.iter().any(|line| line["message"] == "stopped"), "{log}");
    assert!(!log.contains(config.key.load().unwrap().to_pem().lines().nth(1).unwrap()));
}

#[test]
#[ignore = "needs promtool"]
fn promtool_accepts_the_alerts_and_the_dashboards_queries() {
    let dashboard: Value =
        serde_json::from_slice(&fs::read(in_project("deploy/monitoring/dashboard.json")).unwrap()).unwrap();
    let panels = dashboard["panels"].as_array().unwrap();
    let queries = panels.iter().filter_map(|panel| panel["targets"].as_array()).flatten().zip(0..);
    let rule = |(query, index): (&Value, u32)| {
        let expr = query["expr"].as_str().unwrap().replace("$__rate_interval", "1m").replace("$__range", "1h");
        json!({"record": format!("query_{index}"), "expr": expr})
    };
    let as_rules = tempfile::NamedTempFile::new().unwrap();
    let rules: Vec<_> = queries.map(rule).collect();
    assert!(rules.len() > 20);
    fs::write(&as_rules, json!({"groups": [{"name": "dashboard", "rules": rules}]}).to_string()).unwrap();
    for (action, file) in [
        ("check", as_rules.path().into()),
        ("check", in_project("deploy/monitoring/alerts.yaml")),
        ("test", in_project("deploy/monitoring/alerts.test.yaml")),
    ] {
        let output = Command::new("promtool").args([action, "rules"]).arg(file).output().unwrap();
        assert!(output.status.success(), "{output:?}");
    }
}

/// Starts a Prometheus that scrapes the cluster every second, with the shipped rules.
fn start_prometheus(cluster: &Cluster) -> (Running, SocketAddr) {
    let config = json!({
        "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
        "rule_files": [in_project("deploy/monitoring/alerts.yaml")],
        "scrape_configs": [{"job_name": "spider", "static_configs": [{"targets": targets(cluster)}]}],
    });
    fs::write(cluster.root().join("prometheus.yml"), config.to_string()).unwrap();
    let log = cluster.root().join("prometheus.log");
    let mut command = Command::new("prometheus");
    command.args(["--config.file=prometheus.yml", "--storage.tsdb.path=tsdb", "--web.listen-address=127.0.0.1:0"]);
    let process = Running(command.current_dir(cluster.root()).stderr(fs::File::create(&log).unwrap()).spawn().unwrap());
    let address = eventually("Prometheus listens", || {
        let log = fs::read_to_string(&log).unwrap();
        log.split_once("msg=\"Listening on\" address=")
            .and_then(|(_, rest)| rest.lines().next()?.parse().ok())
            .ok_or(log)
    });
    (process, address)
}

/// The label sets of a query's result.
fn query(prometheus: SocketAddr, expression: &str) -> Result<Vec<Value>, String> {
    let encoded: String = expression.bytes().map(|byte| format!("%{byte:02x}")).collect();
    let answer: Value = serde_json::from_str(&get(prometheus, &format!("/api/v1/query?query={encoded}"))?).unwrap();
    Ok(answer["data"]["result"].as_array().unwrap().iter().map(|series| series["metric"].clone()).collect())
}

#[test]
#[ignore = "needs prometheus"]
fn prometheus_alerts_on_a_dead_replica_a_lagging_group_and_a_liar() {
    let mut cluster = Cluster::start("");
    let (_process, prometheus) = start_prometheus(&cluster);
    let expect = |what, expression: &str, holds: &dyn Fn(&[Value]) -> bool| {
        eventually(what, || {
            query(prometheus, expression).and_then(|found| holds(&found).then_some(()).ok_or(json!(found).to_string()))
        });
    };
    expect("every target is scraped", "up == 1", &|found| found.len() == targets(&cluster).len());
    expect("a healthy cluster raises nothing", "ALERTS", &<[Value]>::is_empty);

    cluster.make_liar("virginia-1", "replies");
    cluster.kill("agreement-3");
    ["tokyo-0", "tokyo-1"].iter().for_each(|replica| cluster.signal(replica, Signal::STOP));
    let load = Load::start(&cluster, &["virginia"]);
    let firing = [
        json!({"alertname": "SpiderGroupLagging", "group": "tokyo"}),
        json!({"alertname": "SpiderReplicaDown", "peer": "agreement-3"}),
        json!({"alertname": "SpiderReplicaDown", "peer": "tokyo-0"}),
        json!({"alertname": "SpiderReplicaDown", "peer": "tokyo-1"}),
        json!({"alertname": "SpiderReplicaLying", "peer": "virginia-1"}),
    ];
    expect("just these alerts fire", r#"count by (alertname, peer, group) (ALERTS{alertstate="firing"})"#, &|found| {
        found.len() == firing.len() && firing.iter().all(|alert| found.contains(alert))
    });
    ["tokyo-0", "tokyo-1"].iter().for_each(|replica| cluster.signal(replica, Signal::CONT));
    expect("the group's alert ends", r#"ALERTS{alertname="SpiderGroupLagging"}"#, &<[Value]>::is_empty);
    load.finish();
}
