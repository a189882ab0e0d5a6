//! The write-ahead log: segments of allocated space, and a small file that lists them.

mod frame;

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use spider_core::storage::{Log, Result, StorageError};
use spider_core::types::Seq;

use self::frame::Frame;
use crate::Options;
use crate::disk::{Context, Disk, File, SECTOR_BYTES};
use crate::format::{Fields, FormatError, Kind, Parsed, put_count};

pub const DIRECTORY: &str = "log";
const LIST_PATH: &str = "log/segments";
const LIST: Kind = Kind(b"SPLL");
const SEGMENT: Kind = Kind(b"SPLS");
const MAX_SPARES: usize = 8;

#[derive(Clone, Copy)]
struct Segment {
    /// Counts up from 1.
    number: u32,
    /// The number of the segment that the file was made for.
    file: u32,
    sectors: usize,
    /// The first free sector. In the list, that of the last segment is a lower bound.
    end: usize,
    until: Seq,
}

impl Segment {
    fn path(&self) -> String {
        format!("{DIRECTORY}/{:010}.segment", self.file)
    }

    fn parse(fields: &mut Fields) -> Parsed<Self> {
        let (number, file) = (fields.u32()?, fields.u32()?);
        Ok(Self { number, file, sectors: fields.u32()? as usize, end: fields.u32()? as usize, until: Seq(0) })
    }

    fn scan(&self, bytes: &[u8]) -> Parsed<frame::Scan> {
        SEGMENT.fields(bytes)?;
        if bytes.len() != self.sectors * SECTOR_BYTES {
            return Err(FormatError::Invalid("its length has changed"));
        }
        let scan = frame::scan(bytes, self.number)?;
        if scan.end < self.end {
            return Err(FormatError::Invalid("synced records are missing at its end"));
        }
        Ok(scan)
    }
}

/// The [`Log`] of a [`DataDir`](crate::DataDir).
pub struct SegmentLog {
    disk: Arc<dyn Disk>,
    segment_sectors: usize,
    segments: VecDeque<Segment>,
    last_file: Option<Box<dyn File>>,
    /// Released segments. Their space is allocated, so a sync there touches no metadata.
    spares: Vec<Segment>,
    queued: Frame,
    /// Nothing is known of the disk after a failure, so only reopening ends it.
    failure: Option<StorageError>,
}

impl SegmentLog {
    pub(crate) fn create(disk: &dyn Disk) -> Result<()> {
        disk.create_directory(DIRECTORY).context("create", DIRECTORY)?;
        save_list(disk, &VecDeque::new())
    }

    /// The log and its records with their `until`, all of which are durable.
    pub(crate) fn open(disk: Arc<dyn Disk>, options: Options) -> Result<(Self, Vec<(Seq, Bytes)>)> {
        let mut segments: VecDeque<_> = LIST.load(&*disk, LIST_PATH, |fields| fields.list(Segment::parse))?;
        disk.sync_directory(DIRECTORY).context("sync", DIRECTORY)?;
        let (mut records, mut last_file) = (Vec::new(), None);
        let count = segments.len();
        for (index, segment) in segments.iter_mut().enumerate() {
            let path = segment.path();
            let bytes = disk.read(&path).context("read", &path)?;
            let scan = segment.scan(&bytes).map_err(|error| error.damage(&path))?;
            (segment.end, segment.until) = (scan.end, scan.until);
            records.extend(scan.records);
            if index + 1 == count {
                // The last frame may be in the page cache alone. If its sync failed, only a new write gets it out.
                let file = disk.open(&path).context("open", &path)?;
                write(&*file, segment, scan.last, &bytes[scan.last * SECTOR_BYTES..scan.end * SECTOR_BYTES])?;
                last_file = Some(file);
            }
        }
        let listed: Vec<_> = segments.iter().map(Segment::path).collect();
        for name in disk.list(DIRECTORY).context("list", DIRECTORY)? {
            let path = format!("{DIRECTORY}/{name}");
            if name.ends_with(".segment") && !listed.contains(&path) {
                disk.remove(&path).context("remove", &path)?;
            }
        }
        let segment_sectors = options.segment_bytes / SECTOR_BYTES;
        let (spares, queued) = Default::default();
        Ok((Self { disk, segment_sectors, segments, last_file, spares, queued, failure: None }, records))
    }

    fn unless_failed(&mut self, work: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        if self.failure.is_none() {
            self.failure = work(self).err();
        }
        self.failure.clone().map_or(Ok(()), Err)
    }

    fn write_queued(&mut self) -> Result<()> {
        if self.queued.is_empty() {
            return Ok(());
        }
        let frame = std::mem::take(&mut self.queued);
        match (self.segments.back_mut(), &self.last_file) {
            (Some(segment), Some(file)) if segment.end + frame.sectors() <= segment.sectors => {
                let start = segment.end;
                segment.end += frame.sectors();
                segment.until = segment.until.max(frame.until);
                write(&**file, segment, start, &frame.encode(segment.number, start))
            }
            _ => self.start_segment(frame),
        }
    }

    /// A segment is listed only once its first frame is synced.
    fn start_segment(&mut self, frame: Frame) -> Result<()> {
        let number = self.segments.back().map_or(Some(1), |last| last.number.checked_add(1));
        let number = number.ok_or_else(|| FormatError::Invalid("it has run out of numbers").damage(LIST_PATH))?;
        let end = 1 + frame.sectors();
        let spare = self.spares.pop_if(|spare| spare.sectors >= end);
        let (file, sectors) = spare.map_or((number, self.segment_sectors.max(end)), |old| (old.file, old.sectors));
        let segment = Segment { number, file, sectors, end, until: frame.until };
        let path = segment.path();

        let mut bytes = SEGMENT.header();
        bytes.resize(SECTOR_BYTES, 0);
        bytes.extend(frame.encode(number, 1));
        let file = if spare.is_some() { self.disk.open(&path) } else { self.disk.create(&path) };
        let file = file.context("open", &path)?;
        if spare.is_none() {
            fill_with_zeros(&*file, bytes.len(), sectors * SECTOR_BYTES).context("allocate", &path)?;
            self.disk.sync_directory(DIRECTORY).context("sync", DIRECTORY)?;
        }
        write(&*file, &segment, 0, &bytes)?;
        self.segments.push_back(segment);
        self.last_file = Some(file);
        save_list(&*self.disk, &self.segments)
    }

    fn drop_segments(&mut self, seq: Seq) -> Result<()> {
        let closed = self.segments.len().saturating_sub(1);
        let count = self.segments.iter().take(closed).take_while(|segment| segment.until <= seq).count();
        if count == 0 {
            return Ok(());
        }
        let dropped: Vec<_> = self.segments.drain(..count).collect();
        save_list(&*self.disk, &self.segments)?;
        for segment in dropped {
            if self.spares.len() < MAX_SPARES && segment.sectors == self.segment_sectors {
                self.spares.push(segment);
            } else {
                self.disk.remove(&segment.path()).context("remove", &segment.path())?;
            }
        }
        Ok(())
    }
}

/// Space from `fallocate` would still cost a metadata write at each sync. Small writes keep the page cache from making
/// large folios, which each sync would write whole.
fn fill_with_zeros(file: &dyn File, from: usize, to: usize) -> std::io::Result<()> {
    static ZEROS: [u8; 16 * 1024] = [0; _];
    (from..to).step_by(ZEROS.len()).try_for_each(|at| file.write_at(at, &ZEROS[..ZEROS.len().min(to - at)]))
}

fn write(file: &dyn File, segment: &Segment, sector: usize, bytes: &[u8]) -> Result<()> {
    let synced = file.write_at(sector * SECTOR_BYTES, bytes).and_then(|()| file.sync());
    synced.or_else(|error| Err(error).context("write", &segment.path()))
}

fn save_list(disk: &dyn Disk, segments: &VecDeque<Segment>) -> Result<()> {
    let mut body = Vec::new();
    put_count(&mut body, segments.len());
    for segment in segments {
        body.extend(segment.number.to_le_bytes());
        body.extend(segment.file.to_le_bytes());
        put_count(&mut body, segment.sectors);
        put_count(&mut body, segment.end);
    }
    LIST.save(disk, LIST_PATH, &body)
}

impl Log for SegmentLog {
    fn append(&mut self, until: Seq, record: Bytes) {
        self.queued.push(until, &record);
    }

    fn sync(&mut self) -> Result<()> {
        self.unless_failed(Self::write_queued)
    }

    fn release(&mut self, seq: Seq) -> Result<()> {
        self.sync()?;
        self.unless_failed(|log| log.drop_segments(seq))
    }
}
