//! One simulated file: what a reader sees, and where the disk differs from that.

use std::collections::BTreeMap;

use super::SECTOR_BYTES;

#[derive(Default)]
pub struct FileImage {
    pub bytes: Vec<u8>,
    synced_length: usize,
    stale: BTreeMap<usize, StaleSector>,
}

struct StaleSector {
    /// Zeros follow these.
    on_disk: Vec<u8>,
    /// Linux marks a page clean when its write fails, so no later sync writes it.
    dirty: bool,
}

impl FileImage {
    pub fn write(&mut self, offset: usize, bytes: &[u8]) {
        let end = offset + bytes.len();
        for sector in offset / SECTOR_BYTES..end.div_ceil(SECTOR_BYTES) {
            let rest = self.bytes.get(sector * SECTOR_BYTES..).unwrap_or_default();
            let old = || StaleSector { on_disk: rest[..rest.len().min(SECTOR_BYTES)].to_vec(), dirty: true };
            self.stale.entry(sector).or_insert_with(old).dirty = true;
        }
        self.bytes.resize(self.bytes.len().max(offset), 0);
        let (inside, beyond) = bytes.split_at(bytes.len().min(self.bytes.len() - offset));
        self.bytes[offset..offset + inside.len()].copy_from_slice(inside);
        self.bytes.extend_from_slice(beyond);
    }

    pub fn sync(&mut self) {
        self.stale.retain(|_, sector| !sector.dirty);
        self.synced_length = self.bytes.len();
    }

    pub fn fail_sync(&mut self, mut written: impl FnMut() -> bool) {
        self.stale.retain(|_, sector| !(std::mem::take(&mut sector.dirty) && written()));
    }

    pub fn lose_power(&mut self, mut written: impl FnMut() -> bool) {
        for (number, mut sector) in std::mem::take(&mut self.stale) {
            if !(sector.dirty && written()) {
                let start = number * SECTOR_BYTES;
                let end = self.bytes.len().min(start + SECTOR_BYTES);
                sector.on_disk.resize(end - start, 0);
                self.bytes[start..end].copy_from_slice(&sector.on_disk);
            }
        }
        if self.bytes.len() > self.synced_length && !written() {
            self.bytes.truncate(self.synced_length);
        }
        self.synced_length = self.bytes.len();
    }
}
