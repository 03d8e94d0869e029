//! Small installs of every kind, with scripts shaped like those of Android's generator.

pub mod blocks;
pub mod files;
pub mod leftovers;
pub mod partitions;
pub mod recovery;

/// Room for everything.
const ROOMY: u64 = 8 << 20;
/// Room for one backup, but not for two.
const ONE_BACKUP: u64 = 12 << 10;
