//! A real kube-apiserver that keeps its state in Spider.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};

use super::tools::{attempt, lines_of, reserve_port, start, tool};
use crate::harness::{Cluster, eventually};

const MAPS: &str = "/api/v1/namespaces/default/configmaps";

#[test]
#[ignore = "needs kube-apiserver and kubectl"]
fn kube_apiserver_keeps_its_objects_while_the_leader_is_killed() {
    let cluster = Cluster::start("--regions virginia");
    let (root, (_reserved, port)) = (cluster.root(), reserve_port());
    let identity = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    fs::write(root.join("api.crt"), identity.cert.pem()).unwrap();
    fs::write(root.join("api.key"), identity.signing_key.serialize_pem()).unwrap();
    fs::write(root.join("tokens.csv"), "test-token,admin,admin,system:masters\n").unwrap();
    let options = format!(
        "--etcd-servers http://{} --etcd-compaction-interval 5s --bind-address 127.0.0.1 --secure-port {port} \
         --advertise-address 127.0.0.1 --endpoint-reconciler-type none --service-cluster-ip-range 10.96.0.0/16 \
         --tls-cert-file api.crt --tls-private-key-file api.key --token-auth-file tokens.csv \
         --service-account-key-file api.crt --service-account-signing-key-file api.key \
         --service-account-issuer https://127.0.0.1",
        cluster.etcd_endpoint("virginia")
    );
    let log = root.join("apiserver.log");
    let mut server = start(tool("kube-apiserver").current_dir(root).args(options.split_whitespace()), &log);

    let kubectl = |words: &str| -> Command {
        let mut command = tool("kubectl");
        let access = format!("--server https://127.0.0.1:{port} --certificate-authority api.crt --token test-token");
        command.current_dir(root).env("HOME", root).args(access.split(' ')).args(words.split(' '));
        command
    };
    let get = |query: &str| -> Value {
        let read = || attempt(&mut kubectl(&format!("get --raw {MAPS}{query}")), "");
        serde_json::from_str(&eventually("the read is answered", read)).unwrap()
    };
    // A write that timed out in the view change may have run, so its repetition can meet its own effect.
    let write = |words: &str, body: Value, if_repeated: &str| {
        let mut is_repeated = false;
        eventually(words, || match attempt(&mut kubectl(words), &body.to_string()) {
            Err(error) if !(std::mem::replace(&mut is_repeated, true) && error.contains(if_repeated)) => Err(error),
            _ => Ok(()),
        });
    };
    eventually("kube-apiserver is ready", || {
        assert_eq!(server.0.try_wait().unwrap(), None, "{}", fs::read_to_string(&log).unwrap());
        attempt(&mut kubectl("get --raw /readyz"), "")?;
        attempt(&mut kubectl("get --raw /api/v1/namespaces/default"), "")
    });

    let version = get("")["metadata"]["resourceVersion"].as_str().unwrap().to_owned();
    let mut watch =
        start(&mut kubectl(&format!("get --raw {MAPS}?watch=1&resourceVersion={version}")), &root.join("watch.log"));
    let (leader, mut expected) = (cluster.leader(), Vec::new());
    for index in 0..12 {
        if index == 4 {
            cluster.kill(&leader);
        }
        let name = format!("map-{index:02}");
        let map = |state| json!({ "apiVersion": "v1", "kind": "ConfigMap", "metadata": { "name": name }, "data": { "state": state } });
        write(&format!("create --raw {MAPS} -f -"), map("new"), "AlreadyExists");
        write(&format!("replace --validate=false --raw {MAPS}/{name} -f -"), map("changed"), "Conflict");
        expected.extend([format!("ADDED {name} new"), format!("MODIFIED {name} changed")]);
        if index % 4 == 0 {
            write(&format!("delete --raw {MAPS}/{name}"), Value::Null, "NotFound");
            expected.push(format!("DELETED {name} changed"));
        }
    }
    assert_ne!(cluster.leader(), leader);

    let text = |value: &Value| value.as_str().unwrap().to_owned();
    let describe = |line: String| {
        let event: Value = serde_json::from_str(&line).unwrap();
        [&event["type"], &event["object"]["metadata"]["name"], &event["object"]["data"]["state"]].map(text).join(" ")
    };
    assert_eq!(Vec::from_iter(lines_of(&mut watch).take(expected.len()).map(describe)), expected);

    // A list that a compaction overtakes has to start over.
    let pages = eventually("a list gets to its end", || {
        let (mut pages, mut token) = (Vec::new(), Some(String::new()));
        while let Some(from) = token {
            let page = attempt(&mut kubectl(&format!("get --raw {MAPS}?limit=4&continue={from}")), "")?;
            let page: Value = serde_json::from_str(&page).unwrap();
            pages.push(
                page["items"].as_array().unwrap().iter().map(|map| text(&map["metadata"]["name"])).collect::<Vec<_>>(),
            );
            token = page["metadata"]["continue"].as_str().map(String::from);
        }
        Ok::<_, String>(pages)
    });
    assert_eq!(pages.iter().map(Vec::len).collect::<Vec<_>>(), [4, 4, 1]);
    let names: Vec<_> = (0..12).filter(|index| index % 4 != 0).map(|index| format!("map-{index:02}")).collect();
    assert_eq!(pages.concat(), names);
    let stored = cluster.spider("virginia", "get /registry/configmaps/default/ --prefix").json();
    assert_eq!(stored["pairs"].as_array().unwrap().len(), names.len());
    eventually("kube-apiserver compacts", || {
        let usage = crate::harness::block_on(cluster.store("virginia").usage()).unwrap();
        if usage.compacted > 0 { Ok(()) } else { Err(usage) }
    });
}
