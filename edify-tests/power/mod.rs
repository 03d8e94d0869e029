//! Power cuts and failing devices, on a device in memory. See docs/guarantees.md.
//!
//! `EDIFY_CRASH_EFFORT=20` tries twenty times as much, and `EDIFY_CRASH_SEED=7` other cases.

mod cuts;
mod explore;
mod failures;
mod lists;
mod model;
mod package;
mod refusals;
mod scenario;
mod scenarios;
mod storage;
mod syncs;

/// Bytes that differ from sector to sector and from seed to seed.
fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

fn effort() -> usize {
    setting("EDIFY_CRASH_EFFORT", 1) as usize
}

fn first_seed() -> u64 {
    setting("EDIFY_CRASH_SEED", 0) << 32
}

fn setting(variable: &str, default: u64) -> u64 {
    std::env::var(variable).map_or(default, |text| {
        text.parse().unwrap_or_else(|_| panic!("{variable} must be a number"))
    })
}
