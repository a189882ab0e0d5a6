//! Taking a backup over the network, with the messages that `spider backup` sends.

use std::collections::BTreeMap;

use bytes::Bytes;
use spider_core::backup::{Origin, is_standing_of};
use spider_core::crypto::Digest;
use spider_core::proto::message::Kind;
use spider_core::proto::{Basis, Certificate, CommandDone, Empty, command};
use spider_core::storage::Space;
use spider_core::types::Seq;
use spider_store::Manifest;

use super::courier::Courier;
use crate::checkers::{Snapshot, violation};
use crate::dice::{ms, secs};
use crate::world::{NodeId, World};

pub struct Backup {
    /// Of the application's state alone.
    pub manifest: Manifest,
    pub files: BTreeMap<Digest, Bytes>,
    pub snapshot: Snapshot,
    pub basis: Basis,
    /// The size of the rest of its checkpoint.
    pub protocol_bytes: usize,
}

pub fn take_any_backup(world: &mut World, _client: NodeId) {
    let basis = world.dice.pick(&[Basis::Ordered, Basis::Standing, Basis::Stable]);
    take_backup(world, basis);
}

/// One that is meant to be standing falls back on a stable checkpoint.
pub fn take_backup(world: &mut World, basis: Basis) -> Backup {
    let (acknowledged, mut courier) = (world.checkers.history.newest_revision(), Courier::new());
    // A checkpoint can be gone before its pin arrives.
    let (origin, whole, mut files) = world.retry("a backup is taken", |world| {
        let origin = choose(world, &mut courier, basis)?;
        let mut files = BTreeMap::new();
        download(world, &mut courier, &origin, &[origin.id.digest], &mut files)?;
        let manifest = Manifest::decode(&files[&origin.id.digest]).expect("it is certified");
        let chunks: Vec<_> = manifest.chunks(Space::Application).iter().map(|chunk| chunk.digest).collect();
        download(world, &mut courier, &origin, &chunks, &mut files)?;
        Some((origin, manifest, files))
    });
    world.close_mailbox();
    let manifest = whole.only(Space::Application);
    files.insert(manifest.id().digest, manifest.encode());
    let chunks = manifest.chunks(Space::Application).iter().map(|chunk| &files[&chunk.digest]);
    let snapshot = world.checkers.history.check_backup(chunks);
    if basis == Basis::Ordered && snapshot.revision < acknowledged {
        violation!(Backups, "a backup has revision {}, and {acknowledged} was acknowledged", snapshot.revision);
    }
    let what = match origin.basis {
        Basis::Ordered => "ordered backups",
        Basis::Standing => "standing backups",
        Basis::Stable => "stable backups",
    };
    world.checkers.tally.add(what, 1);
    let protocol_bytes = whole.chunks(Space::Protocol).iter().map(|chunk| chunk.bytes as usize).sum();
    Backup { manifest, files, snapshot, basis: origin.basis, protocol_bytes }
}

fn choose(world: &mut World, courier: &mut Courier, basis: Basis) -> Option<Origin> {
    let first = match basis {
        Basis::Ordered => Seq(world.order::<CommandDone>(world.admin, command::Kind::Checkpoint(Empty {})).seq),
        _ => Seq(1),
    };
    let (mut shares, mut best) = (BTreeMap::<NodeId, Certificate>::new(), None::<Origin>);
    world.try_until(ms(1500), |world| {
        if courier.is_due(world) {
            courier.broadcast(world, Kind::AskCheckpoint(first.back(1).0));
            if basis == Basis::Standing {
                courier.broadcast(world, Kind::AskStanding(Empty {}));
            }
        }
        for (from, letter) in world.take_mail() {
            let Some(group) = courier.group_of(world, from) else { continue };
            let origin = match letter {
                Kind::Checkpoint(claim) => {
                    courier.check(world, claim, if basis == Basis::Ordered { basis } else { Basis::Stable })
                }
                Kind::Standing(share)
                    if basis == Basis::Standing && is_standing_of(&world.era, group, &world.key(from), &share) =>
                {
                    let body = share.body.clone();
                    shares.insert(from, share);
                    let members = world.machines_of(&group.members);
                    let matching = members.iter().filter_map(|id| shares.get(id)).filter(|other| other.body == body);
                    let signatures = matching.flat_map(|other| other.signatures.clone()).collect();
                    courier.check(world, Certificate { body, signatures }, basis)
                }
                _ => None,
            };
            let candidates = best.take().into_iter().chain(origin.filter(|origin| origin.id.seq >= first));
            best = candidates.max_by_key(|origin| (origin.basis == basis, origin.id.seq));
        }
        best.as_ref().is_some_and(|best| best.basis == basis)
    });
    best
}

fn download(
    world: &mut World,
    courier: &mut Courier,
    origin: &Origin,
    wanted: &[Digest],
    files: &mut BTreeMap<Digest, Bytes>,
) -> Option<()> {
    let pin = Kind::Pin(origin.id.digest.to_bytes());
    courier.broadcast(world, pin.clone());
    let is_complete = world.try_until(secs(3), |world| {
        for (_, letter) in world.take_mail() {
            if let Kind::Chunk(chunk) = letter {
                files.extend(chunk.data.map(|data| (Digest::of(&data), data)));
            }
        }
        let mut missing = wanted.iter().filter(|digest| !files.contains_key(digest));
        if courier.is_due(world) {
            courier.broadcast(world, pin.clone());
            let sources = courier.members(world);
            for digest in missing.clone() {
                let source = world.dice.pick(&sources);
                world.post(source, Kind::AskChunk(digest.to_bytes()));
            }
        }
        missing.next().is_none()
    });
    is_complete.then_some(())
}
