//! Limits how many tests run clusters at once, since each has a dozen processes.

use std::cell::RefCell;
use std::sync::{Arc, Condvar, Mutex, Weak};

static TAKEN: Mutex<usize> = Mutex::new(0);
static FREED: Condvar = Condvar::new();

thread_local! {
    /// The clusters of one test share a slot, or two tests could each wait for their second.
    static OURS: RefCell<Weak<Slot>> = const { RefCell::new(Weak::new()) };
}

pub struct Slot(());

impl Slot {
    pub fn take() -> Arc<Self> {
        OURS.with_borrow_mut(|ours| {
            ours.upgrade().unwrap_or_else(|| {
                let limit = std::thread::available_parallelism().map_or(2, |cores| (cores.get() / 2).clamp(2, 6));
                *FREED.wait_while(TAKEN.lock().unwrap(), |taken| *taken >= limit).unwrap() += 1;
                let slot = Arc::new(Self(()));
                *ours = Arc::downgrade(&slot);
                slot
            })
        })
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        *TAKEN.lock().unwrap() -= 1;
        FREED.notify_one();
    }
}
