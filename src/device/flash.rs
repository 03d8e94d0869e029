//! Raw MTD flash, one request at a time.

use std::path::PathBuf;

use super::Result;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MtdPartition {
    pub number: u32,
    pub name: Vec<u8>,
    /// The node to mount it from.
    pub block_device: PathBuf,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FlashGeometry {
    pub blocks: u32,
    /// Bytes in an erase block.
    pub block_size: usize,
    pub page_size: usize,
}

/// An open MTD partition. A request that has returned is durable.
pub trait Flash: Send + Sync {
    fn geometry(&self) -> FlashGeometry;
    /// False on a chip that has no notion of bad blocks.
    fn is_bad(&self, block: u32) -> Result<bool>;
    fn mark_bad(&self, block: u32) -> Result<()>;
    fn erase(&self, block: u32) -> Result<()>;
    /// Programs whole pages from the start of an erased block.
    fn write(&self, block: u32, data: &[u8]) -> Result<()>;
    /// Reads from the start of a block. Data that ECC could not correct gives `EBADMSG`.
    fn read(&self, block: u32, buffer: &mut [u8]) -> Result<()>;
}
