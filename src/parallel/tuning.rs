//! How much of the machine an install may use. No setting changes its result or its safety.

use crate::device::linux;

const MIB: usize = 1 << 20;
/// What a worker may need beside the shared buffers: three bzip2 decoders and a deflater.
const MEMORY_PER_WORKER: usize = 16 * MIB;
const MAX_WORKERS: usize = 8;
/// 256 KiB, which is about right for eMMC.
const SYNC_COST: u64 = 64;

#[derive(Clone, Copy, Debug)]
pub struct Tuning {
    /// Threads beside the one that writes. With 0, everything is done in turn.
    pub workers: usize,
    /// Bytes of prepared data that may wait to be written. Larger pieces of work are streamed.
    pub buffer: usize,
    /// Bytes that may be held when there is no other way.
    pub memory: usize,
    /// A sync takes as long as writing this many blocks.
    pub sync_cost: u64,
    /// Sync after every command and file, as the originals do; a baseline for benchmarks.
    pub sync_each: bool,
}

impl Tuning {
    /// Follows the cores and the free memory, unless `EDIFY_THREADS`, `EDIFY_MEMORY` or `EDIFY_SYNC` say otherwise.
    pub fn detect() -> Self {
        let setting = |name| std::env::var(name).ok();
        let number = |name| setting(name)?.parse::<usize>().ok();
        let memory = number("EDIFY_MEMORY")
            .map(|mib| mib.saturating_mul(MIB))
            .unwrap_or_else(|| usize::try_from(linux::available_memory()).unwrap_or(usize::MAX));
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let workers = match number("EDIFY_THREADS") {
            Some(0 | 1) => 0,
            Some(threads) => threads.min(MAX_WORKERS),
            // Even a single core has time for a worker while the writer waits for the flash.
            None => cores.min(memory / MEMORY_PER_WORKER).min(MAX_WORKERS),
        };
        Self {
            workers,
            buffer: (memory / 6).clamp(MIB, (4 + 4 * workers) * MIB),
            memory,
            sync_cost: SYNC_COST,
            sync_each: setting("EDIFY_SYNC").is_some_and(|value| value == "each"),
        }
    }

    /// The most that a patch may take which is deflated in the zip, and so must be held whole.
    pub fn largest_patch(&self) -> usize {
        self.memory / 2
    }

    /// Whether a piece of work of this size is prepared in memory, rather than streamed.
    pub fn fits(&self, bytes: u64) -> bool {
        bytes <= self.buffer as u64 / 2
    }
}
