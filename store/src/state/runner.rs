//! Where the worker runs: on a thread, or in the caller's `poll`.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender, TryRecvError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use spider_core::storage::{Result, StorageError};

use super::worker::{Finished, Job, Worker};

/// The pause before each check of an old chunk, which keeps that below 50 MiB/s.
const CHECK_PAUSE: Duration = Duration::from_millis(20);

pub trait Runner: Send {
    fn submit(&mut self, job: Job);
    /// The next finished job. With `wait`, one must be under way.
    fn next(&mut self, wait: bool) -> Result<Option<Finished>>;
}

pub struct Inline {
    worker: Worker,
    jobs: VecDeque<Job>,
}

impl Inline {
    pub fn new(worker: Worker) -> Self {
        Self { worker, jobs: VecDeque::new() }
    }
}

impl Runner for Inline {
    fn submit(&mut self, job: Job) {
        self.jobs.push_back(job);
    }

    fn next(&mut self, _wait: bool) -> Result<Option<Finished>> {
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
            while let Some(result) = next_result(&mut worker, &inbox) {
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

/// `None` once the store is closed.
fn next_result(worker: &mut Worker, inbox: &Receiver<Job>) -> Option<Result<Finished>> {
    while !worker.stopping.load(Ordering::Relaxed) {
        let job = if worker.has_unchecked() { inbox.recv_timeout(CHECK_PAUSE) } else { Ok(inbox.recv().ok()?) };
        let result = match job {
            Ok(job) => worker.run(job).transpose(),
            Err(RecvTimeoutError::Timeout) => worker.check_one().err().map(Err),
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
