//! Echoes messages over one real link, and compares their round trips with the table's.

use std::net::TcpListener;
use std::time::{Duration, Instant};

use anyhow::Result;
use spider_client::proto::message::Kind;
use spider_client::proto::{Founder, Member};
use spider_core::genesis::Genesis;
use spider_core::node::{Peer, TICK};
use spider_net::{Event, Identity, Network, PrivateKey, Traffic, wan};

use super::{Lab, REGIONS};
use crate::figures::{Record, Run};
use crate::load::{Outcome, Sample, Samples};

pub async fn run(lab: &mut Lab, record: &mut Record) -> Result<()> {
    let delayed = REGIONS.map(|region| (region, true));
    for (region, wan) in [("virginia", false)].into_iter().chain(delayed) {
        let samples = echo(region, wan, lab.options.seconds / 2).await?;
        let mut run = samples.summary(Run::default(), |_| true);
        let table_ms = if wan { wan::round_trip("virginia", region)?.as_secs_f64() * 1000.0 } else { 0.0 };
        run.set("table_ms", table_ms);
        for percentile in ["p50", "p90"] {
            run.set(format!("{percentile}_error_ms"), run.get(&format!("{percentile}_ms")).map(|ms| ms - table_ms));
        }
        record.add("round trip", "link", if wan { region } else { "no delay" }, run);
    }
    Ok(())
}

async fn echo(region: &str, wan: bool, length: Duration) -> Result<Samples> {
    let new_key = || PrivateKey::generate().public_key();
    let founder = |index| Founder { name: format!("agreement-{index}"), key: new_key().to_bytes(), heavy: false };
    let genesis = Genesis::new((0..4).map(founder).collect(), new_key(), false, Genesis::default_parameters())?;
    let end = |region: &str| {
        let (key, listener) = (PrivateKey::generate(), TcpListener::bind("127.0.0.1:0")?);
        let (address, peer) = (listener.local_addr()?.to_string(), Peer::Replica(key.public_key()));
        let member = Member { key: key.public_key().to_bytes(), region: region.into(), address, ..Member::default() };
        let identity = Identity { key, genesis: genesis.clone(), region: region.into(), wan, agreement: Vec::new() };
        anyhow::Ok((Network::for_replica(identity, listener, Traffic::default())?, [member], peer))
    };
    let ((mut near, near_member, _), (mut far, far_member, far_peer)) = (end("virginia")?, end(region)?);
    far.accept(&near_member);
    near.accept(&far_member);
    near.dial(&far_member, &[]);

    let (started, mut began, mut all) = (Instant::now(), None::<Instant>, Vec::new());
    while started.elapsed() < length || all.len() < 3 {
        tokio::select! {
            () = near.ready() => {}
            () = far.ready() => {}
            () = tokio::time::sleep(TICK) => {}
        }
        far.begin_turn(|_| false);
        while let Some(event) = far.next_event() {
            if let Event::Message(peer, message) = event {
                far.send(peer, message);
            }
        }
        near.begin_turn(|_| false);
        while let Some(event) = near.next_event() {
            if let (Event::Message(..), Some(began)) = (event, began) {
                all.push(Sample { lane: 0, began, latency: began.elapsed(), outcome: Outcome::Done });
            }
            began = Some(Instant::now());
            near.send(far_peer, Kind::Proven(0).into());
        }
    }
    Ok(Samples { all, sending: started.elapsed(), elapsed: started.elapsed() })
}
