//! Making patches.

mod bsdiff;
mod imgdiff;
mod streams;

use anyhow::{Context, Result, ensure};

pub use bsdiff::bsdiff;
pub use streams::{deflate, starts_archive};

use self::bsdiff::Search;
use crate::patch::{self, Patch};

/// Up to this size both formats are tried; above it imgdiff nearly always wins where it applies.
const TRY_BOTH: usize = 1 << 20;

pub fn is_imgdiff(patch: &[u8]) -> bool {
    patch.starts_with(imgdiff::MAGIC)
}

/// A bound on the memory that a diff of these sizes takes, apart from inflated streams.
pub fn memory_needed(old: u64, new: u64) -> u64 {
    const COMPRESSOR: u64 = 8 << 20;
    6 * old + 4 * new + COMPRESSOR
}

/// The patch that Android's imgdiff makes between boot images, for where it is itself installed.
/// `None` if they have no gzip stream in common.
pub fn imgdiff(old: &[u8], new: &[u8], bonus: &[u8]) -> std::io::Result<Option<Vec<u8>>> {
    imgdiff::make(old, new, bonus, Search::Original)
}

/// The smallest patch that can be made, proven by applying it.
pub fn smallest(old: &[u8], new: &[u8]) -> Result<Vec<u8>> {
    let patch = match imgdiff::make(old, new, &[], Search::Longest)? {
        Some(patch) if new.len() > TRY_BOTH => patch,
        Some(patch) => std::cmp::min_by_key(bsdiff(old, new)?, patch, Vec::len),
        None => bsdiff(old, new)?,
    };
    prove(&patch, old, new, &[])?;
    Ok(patch)
}

/// A patch, unless it and `overhead` bytes of script would outweigh sending `new` compressed.
pub fn worthwhile(old: &[u8], new: &[u8], overhead: usize) -> Result<Option<Vec<u8>>> {
    if old.is_empty() || new.is_empty() {
        return Ok(None);
    }
    let patch = smallest(old, new)?;
    Ok((patch.len() + overhead < deflate(new, 6)?.len()).then_some(patch))
}

/// A wrong patch would be found on a device only after its source is gone.
pub fn prove(patch: &[u8], old: &[u8], new: &[u8], bonus: &[u8]) -> Result<()> {
    const BUG: &str = "a patch failed its own test; please report this as a bug";
    let mut made = Vec::with_capacity(new.len());
    patch::apply(Patch { data: &patch, bonus, limit: new.len() as u64 }, &old, &mut made)
        .context(BUG)?;
    ensure!(made == new, BUG);
    Ok(())
}
