//! The bootloader control block in the misc partition.

use std::ops::Range;
use std::path::Path;

use nix::errno::Errno;

use super::lookup::{self, RawPartition};
use super::mtd::Chip;
use crate::device::{Device, Error, Open, Result};
use crate::text;

const SIZE: usize = 1088;
const COMMAND: Range<usize> = 0..32;
const STAGE: Range<usize> = 832..864;
/// A power cut leaves each sector of eMMC old or new.
const SECTOR: usize = 512;
const ERASED: u8 = 0xff;
/// On MTD, recoveries keep this many pages, with the block in the second.
const PAGES: usize = 3;
const ARGUMENTS_AT: usize = 64;

type Block = [u8; SIZE];

/// The stage of a package that installs in steps. `misc` is a path or an MTD name.
pub fn stage(device: &dyn Device, misc: &Path) -> Result<Vec<u8>> {
    Ok(stage_of(&load(device, &locate(device, misc)?)?))
}

/// Stores at most 31 bytes.
pub fn set_stage(device: &dyn Device, misc: &Path, stage: &[u8]) -> Result<()> {
    let stage = &stage[..stage.len().min(STAGE.len() - 1)];
    change(device, &locate(device, misc)?, |block| {
        block[STAGE][..stage.len()].copy_from_slice(stage);
        block[STAGE][stage.len()] = 0;
    })
}

/// Makes the next boot a normal one. Recovery's arguments stay.
pub fn clear_command(device: &dyn Device, misc: &Path) -> Result<()> {
    change(device, &locate(device, misc)?, |block| block[COMMAND].fill(0))
}

#[cfg(feature = "recovery")]
pub use request::ControlBlock;

#[cfg(feature = "recovery")]
mod request {
    use super::*;

    const ARGUMENTS: Range<usize> = ARGUMENTS_AT..STAGE.start;

    /// The fields that recovery uses, as text without the final NUL.
    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    pub struct ControlBlock {
        /// `boot-recovery` makes the bootloader start recovery.
        pub command: Vec<u8>,
        /// `recovery`, then one argument on each line.
        pub arguments: Vec<u8>,
        pub stage: Vec<u8>,
    }

    impl ControlBlock {
        pub fn read(device: &dyn Device, misc: &RawPartition) -> Result<Self> {
            let block = load(device, misc)?;
            Ok(Self {
                command: field(&block[COMMAND]).into(),
                // Up to Android 4.4 the arguments could run on to the end of the block.
                arguments: field(&block[ARGUMENTS_AT..]).into(),
                stage: stage_of(&block),
            })
        }

        /// Stores the fields durably. If they are there already nothing is written, which
        /// matters on MTD: there, a power cut during a rewrite leaves the block empty.
        pub fn write(&self, device: &dyn Device, misc: &RawPartition) -> Result<()> {
            let fields =
                [(COMMAND, &self.command), (ARGUMENTS, &self.arguments), (STAGE, &self.stage)];
            if let Some((room, text)) = fields.iter().find(|(room, text)| text.len() >= room.len())
            {
                let reason =
                    format!("a field has {} bytes; the limit is {}", text.len(), room.len() - 1);
                return Err(Error::other("write", Path::new("the control block"), reason));
            }
            change(device, misc, |block| {
                let is_stored = |(room, text): &(Range<usize>, &Vec<u8>)| {
                    block[room.start] != ERASED && text::until_nul(&block[room.clone()]) == *text
                };
                if !fields.iter().all(is_stored) {
                    for (room, text) in fields {
                        block[room.clone()].fill(0);
                        block[room][..text.len()].copy_from_slice(text);
                    }
                }
            })
        }
    }
}

fn locate(device: &dyn Device, misc: &Path) -> Result<RawPartition> {
    let found = lookup::exactly(device, misc.as_os_str().as_encoded_bytes())?;
    Ok(found.unwrap_or_else(|| RawPartition::Block(misc.to_owned())))
}

/// Text that runs into erased flash was never written to its end, and counts as empty.
fn field(bytes: &[u8]) -> &[u8] {
    Some(text::until_nul(bytes)).filter(|text| !text.contains(&ERASED)).unwrap_or_default()
}

fn stage_of(block: &Block) -> Vec<u8> {
    match field(&block[ARGUMENTS_AT..]).len() > STAGE.start - ARGUMENTS_AT {
        true => Vec::new(),
        false => field(&block[STAGE.start..STAGE.end - 1]).into(),
    }
}

fn load(device: &dyn Device, misc: &RawPartition) -> Result<Block> {
    let mut block = [0; SIZE];
    match misc {
        RawPartition::Block(path) => device.open(path, Open::Read)?.read_exact_at(&mut block, 0)?,
        RawPartition::Mtd(partition) => {
            let chip = Chip::open(device, partition)?;
            block.copy_from_slice(&read_pages(&chip)?[chip.geometry.page_size..][..SIZE]);
        }
    }
    Ok(block)
}

fn change(device: &dyn Device, misc: &RawPartition, edit: impl FnOnce(&mut Block)) -> Result<()> {
    match misc {
        RawPartition::Block(path) => change_on_block_device(device, path, edit),
        RawPartition::Mtd(partition) => {
            let mut chip = Chip::open(device, partition)?;
            let mut pages = read_pages(&chip)?;
            let stored = &mut pages[chip.geometry.page_size..][..SIZE];
            let mut block: Block = std::array::from_fn(|at| stored[at]);
            edit(&mut block);
            if block == *stored {
                return Ok(());
            }
            stored.copy_from_slice(&block);
            chip.place(0, 1, Some(&pages))
        }
    }
}

fn change_on_block_device(
    device: &dyn Device,
    path: &Path,
    edit: impl FnOnce(&mut Block),
) -> Result<()> {
    let file = device.open(path, Open::Update)?;
    let mut old = [0; SIZE];
    file.read_exact_at(&mut old, 0)?;
    let mut new = old;
    edit(&mut new);
    // The first sector decides whether there is a request at all. So it is written last
    // when one is made, and first when one is withdrawn.
    let mut parts = [SECTOR..SIZE, 0..SECTOR];
    if field(&new[ARGUMENTS_AT..]).is_empty() {
        parts.reverse();
    }
    // What was read may be an earlier writer's unsynced data.
    file.sync()?;
    for part in parts {
        let mut changed = part.filter(|&at| old[at] != new[at]);
        if let Some(first) = changed.next() {
            file.write_all_at(&new[first..=changed.next_back().unwrap_or(first)], first as u64)?;
            file.sync()?;
        }
    }
    Ok(())
}

/// The pages up to the end of the block. They count as erased if a cut has left them unreadable.
fn read_pages(chip: &Chip) -> Result<Vec<u8>> {
    let page = chip.geometry.page_size;
    let mut pages = vec![ERASED; (page + SIZE).next_multiple_of(page).max(PAGES * page)];
    if pages.len() > chip.geometry.block_size {
        let reason = format!(
            "it needs {} bytes, but an erase block has {}",
            pages.len(),
            chip.geometry.block_size
        );
        return Err(Error::other("use", Path::new("the control block"), reason));
    }
    match chip.read_first(&mut pages) {
        Err(error) if error.is(Errno::EBADMSG) => {
            log::warn!("the control block has errors that ECC cannot correct; taking it as empty");
            pages.fill(ERASED);
        }
        outcome => outcome?,
    }
    Ok(pages)
}
