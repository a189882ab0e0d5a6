//! The loop that runs a core on the network.

use std::sync::Arc;
use std::time::Duration;

use spider_core::crypto::PublicKey;
use spider_core::node::Replica;
use spider_core::storage::Result;
use spider_core::types::{Interval, Now};
use spider_net::{Clock, Event, Network};
use spider_proto::Member;
use tokio::sync::Notify;

use crate::monitor::Monitor;

const RESIGN_TIME: Duration = Duration::from_secs(2);
const REPORT_INTERVAL: Duration = Duration::from_millis(200);

/// What wakes a driver, beside its network and its timers.
#[derive(Default)]
pub struct Wakers {
    pub store: Notify,
    pub stop: Notify,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum End {
    Stopped,
    /// It has left the agreement group, and is not needed any more.
    Retired,
}

pub struct Driver {
    pub core: Box<dyn Replica>,
    pub network: Network,
    pub clock: Clock,
    pub monitor: Arc<Monitor>,
    pub wakers: Arc<Wakers>,
    #[cfg(feature = "lying")]
    pub liar: crate::lying::Liar,
}

impl Driver {
    /// Runs until it is told to stop, its core is done, storage fails, or the monotonic clock reaches `until`.
    pub async fn run(mut self, mut until: Duration) -> Result<End> {
        let (mut links_version, mut resigning) = (None, false);
        let mut reports = Interval::new(REPORT_INTERVAL);
        let wakers = self.wakers.clone();
        let mut stop = std::pin::pin!(wakers.stop.notified());
        loop {
            let now = self.turn(&mut links_version)?;
            if reports.fire(now.monotonic) {
                self.report(now)?;
            }
            let end = if self.core.is_retired() { End::Retired } else { End::Stopped };
            if end == End::Retired || (resigning && (self.core.has_resigned() || now.monotonic >= until)) {
                self.network.close().await;
                return Ok(end);
            }
            if now.monotonic >= until || self.core.is_finished() {
                return Ok(end);
            }
            let wake_at = self.core.wake_at();
            #[cfg(feature = "lying")]
            let wake_at = wake_at.min(self.liar.wake_at());
            tokio::select! {
                biased;
                () = &mut stop, if !resigning => {
                    let now = self.clock.now();
                    (resigning, until) = (true, now.monotonic + RESIGN_TIME);
                    self.core.resign(now);
                }
                () = self.network.ready() => {}
                () = wakers.store.notified() => {}
                () = self.clock.sleep_until(wake_at) => {}
            }
        }
    }

    fn turn(&mut self, links_version: &mut Option<u64>) -> Result<Now> {
        let now = self.clock.now();
        #[cfg(feature = "lying")]
        let now = self.liar.begin_turn(now, &mut *self.core, &mut self.network)?;
        self.network.begin_turn(|key| self.core.knows_client(key));
        while let Some(event) = self.network.next_event() {
            match event {
                Event::Connected(peer) => self.core.connected(now, peer),
                Event::Disconnected(peer) => self.core.disconnected(now, peer),
                #[cfg(feature = "lying")]
                Event::Message(peer, message) if self.liar.withholds(now, peer, &message) => {}
                Event::Message(peer, message) => self.core.handle(now, peer, message)?,
            }
        }
        self.network.backed_up().into_iter().for_each(|replica| self.core.backed_up(now, replica));
        for envelope in self.core.flush(now)? {
            #[cfg(feature = "lying")]
            let Some(envelope) = self.liar.tamper(now, envelope) else { continue };
            self.network.send(envelope.to, envelope.message);
        }
        self.network.require_level(self.core.required_level());
        let links = self.core.links();
        if links_version.replace(links.version) != Some(links.version) {
            if let Some(genesis) = self.core.genesis() {
                self.network.follow(genesis);
                self.monitor.follow(genesis);
            }
            self.network.accept(&links.known);
            self.network.dial(&links.dial, &[]);
        }
        Ok(now)
    }

    fn report(&mut self, now: Now) -> Result<()> {
        let is_linked = |member: &Member| PublicKey::parse(&member.key).is_some_and(|key| self.network.is_linked(key));
        let peers = self.core.links().known.iter().map(|member| (member.name.clone(), is_linked(member))).collect();
        self.monitor.report(self.core.status(now)?, peers, self.core.take_timings());
        Ok(())
    }
}
