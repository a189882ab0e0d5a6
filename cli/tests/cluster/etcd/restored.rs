//! etcd's clients, across a restore.

use tonic::Code;

use super::wire::{CreateWatch, Etcd, Put, Range, refused, watch_prefix};
use crate::harness::{Cluster, block_on};

#[test]
fn etcd_clients_carry_on_and_are_told_to_list_again_after_a_bump() {
    let old = Cluster::start("--regions virginia");
    let before = Etcd::at(&old.etcd_endpoint("virginia"));
    let saved_revision = before.put(Put::new("pods/a", "saved")).unwrap();
    let (saved, file) = (before.range(Range::prefix("pods/")).unwrap().pairs, old.root().join("a.backup"));
    old.spider("virginia", "backup").arg(&file).ok();
    let lost_revision = before.put(Put::new("pods/b", "lost")).unwrap();

    let new = Cluster::start("--regions virginia");
    let after = Etcd::at(&new.etcd_endpoint("virginia"));
    // The gateway already follows the empty store.
    let _early = block_on(after.watch(watch_prefix("pods/")));
    new.spider("virginia", "restore --bump-revision 1000").arg(&file).ok();
    assert_eq!(after.range(Range::prefix("pods/")).unwrap().pairs, saved);
    let compacted = refused(Code::OutOfRange, "mvcc: required revision has been compacted");
    assert_eq!(after.range(Range::prefix("pods/").at(lost_revision)).map(drop), compacted);

    let from = |start_revision| block_on(after.watch(CreateWatch { start_revision, ..watch_prefix("pods/") })).0;
    assert_eq!(block_on(from(lost_revision + 1).next()).unwrap().compact_revision, saved_revision + 1000);
    let mut watch = from(saved_revision + 1001);
    assert_eq!(after.put(Put::new("pods/c", "new")), Ok(saved_revision + 1001));
    assert_eq!(block_on(watch.events_until(saved_revision + 1001)).len(), 1);
}
