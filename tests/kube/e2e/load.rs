//! Constant writes from one long-lived client: etcdctl beside the gateway of the sidecar example.

use crate::harness::{Namespace, until};

const POD: &str = "deployment/etcd-app";

/// The example, with the etcdctl image that is at hand.
pub fn start_sidecar_example(namespace: &Namespace) {
    namespace.sh("sed 's|registry.k8s.io/etcd:.*|localhost/etcdctl:test|' deploy/examples/gateway-sidecar.yaml | kubectl apply -f -");
    namespace.sh(&format!("kubectl rollout status {POD} --timeout 5m"));
}

pub fn in_app(script: &str) -> String {
    format!("kubectl exec {POD} -c app -- sh -c '{script}'")
}

pub struct Load<'a>(&'a Namespace);

impl<'a> Load<'a> {
    pub fn start(namespace: &'a Namespace) -> Self {
        start_sidecar_example(namespace);
        let put = "etcdctl --command-timeout 60s put load/$n $n && echo ok $n || echo FAILED $n";
        let writer = format!("n=0; while [ ! -e /dev/shm/stop ]; do n=$((n+1)); {put}; sleep 0.3; done; echo stopped");
        namespace.sh(&in_app(&format!("({writer}) >/dev/shm/log 2>&1 </dev/null &")));
        let load = Self(namespace);
        load.wait_for_progress();
        load
    }

    /// The acknowledged writes. It fails if any write has.
    #[track_caller]
    fn acknowledged(&self) -> Vec<String> {
        let log = self.0.sh(&in_app("grep -vx OK /dev/shm/log || true"));
        let is_failure = |line: &&str| !line.starts_with("ok ") && *line != "stopped";
        let failures: Vec<_> = log.lines().filter(is_failure).collect();
        assert!(!log.contains("FAILED"), "writes failed: {failures:#?}");
        log.lines().filter_map(|line| line.strip_prefix("ok ")).map(Into::into).collect()
    }

    #[track_caller]
    pub fn wait_for_progress(&self) {
        let before = self.acknowledged().len();
        until(|| self.acknowledged().len(), |now| *now >= before + 3);
    }

    /// Stops, and checks that no write failed, and that the store and the example's watch each have every one, once.
    #[track_caller]
    pub fn finish(self) {
        self.wait_for_progress();
        until(|| self.0.sh(&in_app("touch /dev/shm/stop; tail -n 1 /dev/shm/log")), |last| last == "stopped");
        let acknowledged = self.acknowledged();
        let stored = self.0.sh(&in_app("etcdctl get --prefix load/ --sort-by MODIFY --print-value-only"));
        assert_eq!(stored.lines().collect::<Vec<_>>(), acknowledged);
        let watched = || {
            let log = self.0.sh(&format!("kubectl logs {POD} -c app"));
            log.lines().filter_map(|line| line.strip_prefix("load/")).map(String::from).collect::<Vec<_>>()
        };
        let watched = until(watched, |watched| watched.last() == acknowledged.last());
        // The watch may have begun after the first write.
        assert!(acknowledged.ends_with(&watched) && watched.len() > acknowledged.len() / 2, "{watched:?}");
        println!("{} writes, none failed or lost", acknowledged.len());
    }
}
