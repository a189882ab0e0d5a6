//! Where the worker runs: on a thread, or in the caller's `poll`.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender, TryRecvError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use spider_core::storage::{Result, StorageError};

use super::worker::{Finished, Job, Worker};

/// The pause before each check of a chunk: below 50 MiB/s in the round after a start, and about 1 MiB/s from then on.
const FIRST_SCRUB_PAUSE: Duration = Duration::from_millis(20);
const SCRUB_PAUSE: Duration = Duration::from_secs(1);
/// Without a thread there is no clock, so polls set the pace.
const POLLS_PER_SCRUB: u64 = 32;

pub trait Runner: Send {
    fn submit(&mut self, job: Job);
    /// The next finished job. With `wait`, one must be under way.
    fn next(&mut self, wait: bool) -> Result<Option<Finished>>;
}

pub struct Inline {
    worker: Worker,
    jobs: VecDeque<Job>,
    polls: u64,
}

impl Inline {
    pub fn new(worker: Worker) -> Self {
        Self { worker, jobs: VecDeque::new(), polls: 0 }
    }
}

impl Runner for Inline {
    fn submit(&mut self, job: Job) {
        self.jobs.push_back(job);
    }

    fn next(&mut self, _wait: bool) -> Result<Option<Finished>> {
        self.polls += 1;
        if self.polls.is_multiple_of(POLLS_PER_SCRUB) {
            self.worker.scrub();
        }
        std::iter::from_fn(|| self.jobs.pop_front()).find_map(|job| self.worker.run(job).transpose()).transpose()
    }
}

pub struct Threaded {
    stopping: Arc<AtomicBool>,
    results: Receiver<Result<Finished>>,
    running: Option<(Sender<Job>, JoinHandle<()>)>,
}

impl Threaded {
    pub fn start(mut worker: Worker, wake: impl Fn() + Send + 'static) -> Result<Self> {
        let stopping = worker.stopping.clone();
        let (jobs, inbox) = mpsc::channel();
        let (outbox, results) = mpsc::channel();
        let work = move || {
            let mut pace = Pace { pause: FIRST_SCRUB_PAUSE, due: Instant::now() + FIRST_SCRUB_PAUSE };
            while let Some(result) = next_result(&mut worker, &inbox, &mut pace) {
                let failed = result.is_err();
                _ = outbox.send(result);
                wake();
                if failed {
                    break;
                }
            }
        };
        let thread = thread::Builder::new().name("spider-store".into()).spawn(work);
        let thread = thread.map_err(|error| StorageError::Io(format!("cannot start the store's thread: {error}")))?;
        Ok(Self { stopping, results, running: Some((jobs, thread)) })
    }
}

/// When the next chunk is checked. Jobs do not put that off, or a busy store would never be checked.
struct Pace {
    pause: Duration,
    due: Instant,
}

/// `None` once the store is closed.
fn next_result(worker: &mut Worker, inbox: &Receiver<Job>, pace: &mut Pace) -> Option<Result<Finished>> {
    while !worker.stopping.load(Ordering::Relaxed) {
        if pace.due <= Instant::now() {
            if !worker.scrub() {
                pace.pause = SCRUB_PAUSE;
            }
            pace.due = Instant::now() + pace.pause;
        }
        let result = match inbox.recv_timeout(pace.due.saturating_duration_since(Instant::now())) {
            Ok(job) => worker.run(job).transpose(),
            Err(RecvTimeoutError::Timeout) => None,
            Err(RecvTimeoutError::Disconnected) => break,
        };
        if result.is_some() {
            return result;
        }
    }
    None
}

impl Runner for Threaded {
    fn submit(&mut self, job: Job) {
        if let Some((jobs, _)) = &self.running {
            // A worker that has stopped says why through `next`.
            _ = jobs.send(job);
        }
    }

    fn next(&mut self, wait: bool) -> Result<Option<Finished>> {
        match if wait { self.results.recv().map_err(TryRecvError::from) } else { self.results.try_recv() } {
            Ok(result) => result.map(Some),
            Err(TryRecvError::Empty) => Ok(None),
            Err(TryRecvError::Disconnected) => Err(StorageError::Io("the store's thread has stopped".into())),
        }
    }
}

/// Waits for the thread, so that the directory can be opened again at once.
impl Drop for Threaded {
    fn drop(&mut self) {
        self.stopping.store(true, Ordering::Relaxed);
        if let Some((jobs, thread)) = self.running.take() {
            drop(jobs);
            _ = thread.join();
        }
    }
}
