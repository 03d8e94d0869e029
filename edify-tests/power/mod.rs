//! Power cuts and failing devices, on a device in memory. See docs/guarantees.md.

mod model;
mod storage;

/// Bytes that differ from sector to sector and from seed to seed.
fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}
