//! A thread pool whose results are collected in the order that the jobs were given.

use std::collections::VecDeque;
use std::panic::{self, AssertUnwindSafe};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread;

/// Jobs are flat code, and address space is scarce on small boards.
pub(super) const STACK: usize = if cfg!(debug_assertions) { 2 << 20 } else { 512 << 10 };

/// A handle on the pool.
#[derive(Clone)]
pub struct Workers<'env>(Arc<Pool<'env>>);

struct Pool<'env> {
    /// `None` once the pool is closed, or if it has no threads.
    queue: Mutex<Option<VecDeque<Arc<dyn Runnable + 'env>>>>,
    changed: Condvar,
}

/// Runs `body` with `count` threads at its service.
pub fn with_workers<'env, T>(count: usize, body: impl FnOnce(Workers<'env>) -> T) -> T {
    struct Closer<'a, 'env>(&'a Pool<'env>);
    impl Drop for Closer<'_, '_> {
        fn drop(&mut self) {
            *lock(&self.0.queue) = None;
            self.0.changed.notify_all();
        }
    }

    let pool = Arc::new(Pool {
        queue: Mutex::new((count > 0).then(VecDeque::new)),
        changed: Condvar::new(),
    });
    thread::scope(|scope| {
        let _closer = Closer(&pool);
        for _ in 0..count {
            // Without threads nothing is lost but speed: whoever waits for a job runs it.
            if let Err(error) =
                thread::Builder::new().stack_size(STACK).spawn_scoped(scope, || pool.serve())
            {
                log::warn!("cannot start a worker: {error}");
            }
        }
        body(Workers(pool.clone()))
    })
}

impl Pool<'_> {
    fn serve(&self) {
        loop {
            let idle =
                |queue: &mut Option<VecDeque<_>>| queue.as_ref().is_some_and(VecDeque::is_empty);
            let mut queue = self
                .changed
                .wait_while(lock(&self.queue), idle)
                .unwrap_or_else(PoisonError::into_inner);
            let Some(job) = queue.as_mut().and_then(VecDeque::pop_front) else { return };
            drop(queue);
            job.run();
        }
    }
}

trait Runnable: Send + Sync {
    /// Does nothing if another thread took the job, or it was withdrawn.
    fn run(&self);
}

struct Job<'env, T> {
    work: Mutex<Option<Box<dyn FnOnce() -> T + Send + 'env>>>,
    result: Mutex<Option<thread::Result<T>>>,
    finished: Condvar,
}

impl<T: Send> Runnable for Job<'_, T> {
    fn run(&self) {
        let Some(work) = lock(&self.work).take() else { return };
        let result = panic::catch_unwind(AssertUnwindSafe(work));
        *lock(&self.result) = Some(result);
        self.finished.notify_one();
    }
}

/// Jobs in progress, oldest first, each with a key.
pub struct Backlog<'env, K, T> {
    workers: Workers<'env>,
    jobs: VecDeque<(K, Arc<Job<'env, T>>)>,
}

impl<'env, K, T: Send + 'env> Backlog<'env, K, T> {
    /// Large jobs run out of buffers first. This keeps tiny ones from piling up without end.
    const MAX_JOBS: usize = 512;

    pub fn new(workers: Workers<'env>) -> Self {
        Self { workers, jobs: VecDeque::new() }
    }

    /// Without workers there is room for one job, since working ahead would only spoil the CPU's cache.
    pub fn has_room(&self) -> bool {
        self.jobs.len() < if lock(&self.workers.0.queue).is_some() { Self::MAX_JOBS } else { 1 }
    }

    pub fn push(&mut self, key: K, work: impl FnOnce() -> T + Send + 'env) {
        let job = Arc::new(Job {
            work: Mutex::new(Some(Box::new(work))),
            result: Mutex::new(None),
            finished: Condvar::new(),
        });
        if let Some(queue) = &mut *lock(&self.workers.0.queue) {
            queue.push_back(job.clone());
        }
        self.workers.0.changed.notify_one();
        self.jobs.push_back((key, job));
    }

    pub fn next_key(&self) -> Option<&K> {
        self.jobs.front().map(|(key, ..)| key)
    }

    /// Waits for the oldest job, if its key is the one wanted.
    pub fn take(&mut self, wanted: &K) -> Option<T>
    where
        K: PartialEq,
    {
        let (_, job) = self.jobs.pop_front_if(|(key, ..)| key == wanted)?;
        job.run();
        let waited = job.finished.wait_while(lock(&job.result), |result| result.is_none());
        let result = waited.unwrap_or_else(PoisonError::into_inner).take()?;
        Some(result.unwrap_or_else(|panic| panic::resume_unwind(panic)))
    }
}

impl<K, T> Backlog<'_, K, T> {
    /// Withdraws the jobs that have not started, and forgets the rest.
    pub fn clear(&mut self) {
        for (_, job) in self.jobs.drain(..) {
            *lock(&job.work) = None;
        }
    }
}

impl<K, T> Drop for Backlog<'_, K, T> {
    fn drop(&mut self) {
        self.clear();
    }
}

/// No code here leaves data half-changed, so a poisoned lock is still good.
pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn results_come_in_order_with_any_number_of_threads() {
        for count in [0, 1, 4] {
            let squares = with_workers(count, |workers| {
                let mut backlog = Backlog::new(workers);
                let (mut next, mut squares) = (0, Vec::new());
                for wanted in 0..50 {
                    while backlog.has_room() {
                        backlog.push(next, move || next * next);
                        next += 1;
                    }
                    let ahead = if count == 0 { 1 } else { 512 };
                    assert_eq!((next - wanted, backlog.take(&-1)), (ahead, None));
                    squares.extend(backlog.take(&wanted));
                }
                squares
            });
            assert_eq!(squares, (0..50).map(|n| n * n).collect::<Vec<i32>>());
        }
    }
}
