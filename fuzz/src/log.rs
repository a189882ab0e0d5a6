//! A log whose files were overwritten in places.

use bytes::Bytes;
use spider_core::crypto::{Digest, PublicKey};
use spider_core::storage::{Log, Result};
use spider_core::types::Seq;
use spider_store::{Contents, DataDir, Identity, MemoryDisk, Options};

const LIST: &str = "log/segments";

fn load(disk: &MemoryDisk) -> Result<Contents> {
    let identity = Identity { cluster: Digest([1; 32]), replica: PublicKey([2; 32]) };
    let options = Options { segment_bytes: 4096, ..Options::TINY };
    DataDir::in_memory(disk, identity, options).expect("the identity is untouched").load(|| ())
}

/// Puts the checksum over `at` right again, so that the parser behind it gets the change.
fn mend(path: &str, segment: u64, bytes: &mut [u8], at: usize) {
    let (position, length) = (at / 512, bytes.len());
    let (place, covered) = match path {
        LIST => (Vec::new(), 0..length - 4),
        _ => ((segment << 32 | position as u64).to_le_bytes().into(), position * 512..position * 512 + 504),
    };
    let checksum = crc32fast::hash(&[&place, &bytes[covered.clone()]].concat());
    bytes[covered.end..][..4].copy_from_slice(&checksum.to_le_bytes());
}

pub fn run(input: &[u8]) -> bool {
    let disk = MemoryDisk::new(0);
    let mut log = load(&disk).expect("a new disk loads").log;
    let written = [0, 900, 30, 1400, 484, 600, 5].map(|length| Bytes::from(vec![length as u8; length]));
    for record in &written {
        log.append(Seq(1), record.clone());
        log.sync().expect("the disk has no faults");
    }
    let files: Vec<_> = disk.files().into_iter().filter(|(path, _)| path.starts_with("log/")).collect();
    let mut mended = false;
    for &[choice, low, high, byte] in input.as_chunks().0 {
        let file = usize::from(choice / 2) % files.len();
        let ((path, length), mends) = (&files[file], choice % 2 == 1);
        let at = usize::from(u16::from_le_bytes([low, high])) % length;
        mended |= mends;
        disk.edit(path, |bytes| {
            bytes[at] = byte;
            if mends {
                mend(path, file as u64 + 1, bytes, at);
            }
        });
    }

    let Ok(Contents { mut log, mut records, .. }) = load(&disk) else { return false };
    // Only the last record can be made to look torn.
    assert!(mended || (written.starts_with(&records) && records.len() + 1 >= written.len()));
    records.push(Bytes::from(vec![7; 1500]));
    log.append(Seq(2), records[records.len() - 1].clone());
    if log.sync().is_ok() {
        disk.power_loss();
        let found = load(&disk).map(|contents| contents.records);
        assert!(mended || found.is_err() || found == Ok(records));
    }
    true
}
