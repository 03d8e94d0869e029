//! Running jobs on all cores, in bounded memory, with results that do not depend on timing.

use std::collections::VecDeque;
use std::sync::{Mutex, mpsc};
use std::thread;

use anyhow::{Context, Result};

use crate::host::progress;

/// What running jobs and waiting results may take together. A larger job runs alone.
const MEMORY: u64 = 768 << 20;
/// Charged for every job, so that the queue of small ones is bounded too.
const LEAST_MEMORY: u64 = 1 << 20;

#[derive(Clone, Copy)]
pub struct Workers {
    pub threads: usize,
}

impl Workers {
    /// Hands the result of `work` for each job to `take`, in the order of the jobs.
    pub fn run<J: Sync, R: Send>(
        self,
        label: &str,
        jobs: &[J],
        memory: impl Fn(&J) -> u64,
        work: impl Fn(&J) -> Result<R> + Sync,
        mut take: impl FnMut(&J, R) -> Result<()>,
    ) -> Result<()> {
        let memory = |job| memory(job).max(LEAST_MEMORY);
        let bar = progress::percent(label, jobs.iter().map(memory).sum());
        let (orders, queue) = mpsc::channel::<(&J, mpsc::Sender<Result<R>>)>();
        // Emptied on failure, so that the workers stop without finishing the queue.
        let queue = Mutex::new(Some(queue));
        let next_order = || queue.lock().ok()?.as_ref()?.recv().ok();
        thread::scope(|scope| {
            let orders = orders;
            for _ in 0..self.threads.min(jobs.len()) {
                let serve = || {
                    while let Some((job, reply)) = next_order() {
                        // Nobody listens once another job has failed.
                        let _ = reply.send(work(job));
                    }
                };
                thread::Builder::new()
                    .spawn_scoped(scope, serve)
                    .context("cannot start a thread")?;
            }
            let mut waiting = jobs.iter().peekable();
            let (mut replies, mut used) = (VecDeque::new(), 0);
            let outcome = jobs.iter().try_for_each(|job| {
                while let Some(next) =
                    waiting.next_if(|next| used == 0 || used + memory(next) <= MEMORY)
                {
                    let (reply, result) = mpsc::channel();
                    orders.send((next, reply)).ok().context("the workers have stopped")?;
                    replies.push_back(result);
                    used += memory(next);
                }
                let result = replies.pop_front().and_then(|result| result.recv().ok());
                take(job, result.context("a worker has stopped")??)?;
                used -= memory(job);
                bar.inc(memory(job));
                Ok(())
            });
            drop(orders);
            drop(queue.lock().map(|mut queue| queue.take()));
            outcome
        })
    }

    /// Like [`Workers::run`], for results that are small enough to keep.
    pub fn map<J: Sync, R: Send>(
        self,
        label: &str,
        jobs: &[J],
        work: impl Fn(&J) -> Result<R> + Sync,
    ) -> Result<Vec<R>> {
        let mut results = Vec::with_capacity(jobs.len());
        let keep = |_: &J, result| {
            results.push(result);
            Ok(())
        };
        self.run(label, jobs, |_| 0, work, keep)?;
        Ok(results)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU64, Ordering};

    use super::*;

    #[test]
    fn results_keep_their_order_and_the_memory_bound() {
        let jobs: Vec<u64> = (0..200).map(|n| if n == 50 { 2 * MEMORY } else { n << 20 }).collect();
        let (held, mut taken) = (AtomicU64::new(0), Vec::new());
        let work = |job: &u64| Ok(held.fetch_add(*job, Ordering::SeqCst) + job);
        let take = |job: &u64, total| {
            assert!(total <= MEMORY.max(*job));
            held.fetch_sub(*job, Ordering::SeqCst);
            taken.push(*job);
            Ok(())
        };
        Workers { threads: 4 }.run("", &jobs, |job| *job, work, take).unwrap();
        assert_eq!(taken, jobs);
    }

    #[test]
    fn the_first_failure_is_the_one_reported() {
        let jobs: Vec<u32> = (0..5000).collect();
        let work = |job: &u32| if *job < 7 { Ok(()) } else { anyhow::bail!("job {job}") };
        assert_eq!(Workers { threads: 3 }.map("", &jobs, work).unwrap_err().to_string(), "job 7");
    }
}
