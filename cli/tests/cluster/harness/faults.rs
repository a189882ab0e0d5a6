//! Ways to break a cluster and to mend it.

use std::fs;

use rustix::process::{Pid, Signal, kill_process};

use super::{Cluster, Spider, block_on, eventually, this_release, wait_until};

impl Cluster {
    /// `name` is a replica's, or a gateway's such as `tokyo-gateway`.
    pub fn pid(&self, name: &str) -> Pid {
        let read = || fs::read_to_string(self.path(name).join("pid")).ok()?.trim().parse().ok().and_then(Pid::from_raw);
        eventually("the pid is written", || read().ok_or(name))
    }

    /// A replica locks its `pid` file for as long as it lives.
    pub fn is_running(&self, replica: &str) -> bool {
        fs::File::open(self.path(replica).join("pid")).is_ok_and(|file| file.try_lock_shared().is_err())
    }

    pub fn replicas(&self) -> Vec<String> {
        let folders =
            fs::read_dir(self.path("")).unwrap().flatten().filter(|entry| entry.path().join("replica.toml").exists());
        let mut names: Vec<String> = folders.map(|entry| entry.file_name().into_string().unwrap()).collect();
        names.sort();
        names
    }

    pub fn signal(&self, name: &str, signal: Signal) {
        kill_process(self.pid(name), signal).unwrap();
    }

    /// Sends the signal, and waits until the replica has ended.
    pub fn end(&self, replica: &str, signal: Signal) {
        assert!(self.is_running(replica), "{replica} has ended by itself");
        self.signal(replica, signal);
        wait_until("the replica ends", || !self.is_running(replica));
    }

    pub fn kill(&self, replica: &str) {
        self.end(replica, Signal::KILL);
    }

    /// Kills every replica and `dev` itself at once. Gateways end with `dev`.
    pub fn kill_everything(&mut self) {
        let pids: Vec<Pid> =
            self.replicas().iter().filter(|name| self.is_running(name)).map(|name| self.pid(name)).collect();
        pids.into_iter().for_each(|pid| kill_process(pid, Signal::KILL).unwrap());
        self.dev = None;
    }

    /// Sends the signal to `dev` alone, and waits until that process has ended.
    pub fn signal_dev(&mut self, signal: Signal) {
        let mut dev = self.dev.take().expect("dev runs");
        dev.signal(signal);
        dev.wait();
    }

    /// Kills the replica, and loses its volume.
    pub fn wipe(&self, replica: &str) {
        self.kill(replica);
        fs::remove_dir_all(self.path(replica).join("data")).unwrap();
    }

    /// Brings back a replica that has ended, as a user would.
    pub fn revive(&mut self, replica: &str) {
        self.revive_under(&[], replica);
    }

    /// Restarts the replica as a liar. `lies` is the value of `SPIDER_LIE`, such as `replies`.
    pub fn make_liar(&mut self, replica: &str, lies: &str) {
        self.kill(replica);
        self.revive_under(&["env", &format!("SPIDER_LIE={lies}")], replica);
    }

    /// As `revive`, under a command that ends by executing its last arguments.
    pub fn revive_under(&mut self, wrapper: &[&str], replica: &str) {
        self.revive_as(wrapper, &this_release(), replica);
    }

    /// Changes the lies of a running replica of `start_corruptible`, and waits until it has taken note.
    pub fn tell_to_lie(&self, replica: &str, lies: &str) {
        let folder = self.lies.as_ref().expect("the cluster is corruptible");
        let times_told = || self.log(replica).matches(&format!("lies as it is told: [{lies}]")).count();
        let before = times_told();
        fs::write(folder.join("next-lies"), lies).unwrap();
        fs::rename(folder.join("next-lies"), folder.join(replica)).unwrap();
        wait_until("the replica takes up its lies", || times_told() > before);
    }

    /// Stops the replica in good order, and starts this program in its place.
    pub fn restart_as(&mut self, program: &str, replica: &str) {
        self.end(replica, Signal::TERM);
        self.revive_as(&[], program, replica);
    }

    pub fn revive_as(&mut self, wrapper: &[&str], program: &str, replica: &str) {
        let command = self.launcher(wrapper, program, "replica --config").arg(self.path(replica).join("replica.toml"));
        self.revive_by(command, replica);
    }

    /// As `revive`, with any command that runs this replica.
    pub fn revive_by(&mut self, command: Spider, replica: &str) {
        let mut process = command.start(&self.path(replica).join("log"));
        wait_until("the replica rewrites its pid", || {
            assert_eq!(process.0.try_wait().unwrap(), None, "{replica} did not start");
            self.pid(replica) == Pid::from_child(&process.0)
        });
        self.revived.push(process);
    }

    /// Waits until every replica is healthy and has the same digest as its peers, for a checkpoint taken now.
    #[track_caller]
    pub fn assert_replicas_agree(&self) {
        let seq = block_on(self.client("virginia").checkpoint()).unwrap();
        let all_agree = |replicas: Vec<&serde_json::Value>| {
            let first = || &replicas[0]["checkpoint"];
            replicas.iter().all(|replica| replica["checkpoint"] == *first() && first()["seq"].as_u64() >= Some(seq))
        };
        self.status_when("all replicas have the same checkpoint", |status| {
            let executors =
                status["groups"].as_array().unwrap().iter().flat_map(|group| group["replicas"].as_array().unwrap());
            let orderers = status["agreement"]["replicas"].as_array().unwrap();
            status["healthy"] == true && all_agree(orderers.iter().collect()) && all_agree(executors.collect())
        });
    }
}
