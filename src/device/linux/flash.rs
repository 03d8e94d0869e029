//! MTD partitions, through their character devices.

use std::fs;
use std::io::{self, Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use nix::errno::Errno;

use super::file::is;
use super::system;
use crate::device::{At, Device, Error, Flash, FlashGeometry, MtdPartition, Result};
use crate::text;

const LONGEST_TABLE: usize = 1 << 20;
/// Writers hold a few erase blocks in memory. Real ones reach 16 MiB.
const LARGEST_ERASE_BLOCK: u32 = 64 << 20;
/// One page of memory, which the kernel can always find.
const SMALL_TRANSFER: usize = 4096;

pub fn partitions(device: &dyn Device) -> Result<Vec<MtdPartition>> {
    let table = device.read_if_present(Path::new("/proc/mtd"), LONGEST_TABLE)?.unwrap_or_default();
    let partition = |(number, name): (u32, &[u8])| MtdPartition {
        number,
        name: name.to_vec(),
        block_device: node("/dev/block", &format!("mtdblock{number}")),
    };
    // The kernel lists them in order.
    Ok(text::lines(&table).filter_map(|(_, line)| parse_line(line)).map(partition).collect())
}

/// Reads `mtd2: 00a00000 00100000 "boot"`.
pub fn parse_line(line: &[u8]) -> Option<(u32, &[u8])> {
    let (number, rest) = text::split_once(line.strip_prefix(b"mtd")?, b':')?;
    let (_sizes, name) = text::split_once(rest, b'"')?;
    Some((text::decimal(number)?, name.strip_suffix(b"\"")?))
}

/// Android sorts nodes into folders; other systems keep them all in /dev.
fn node(android_folder: &str, name: &str) -> PathBuf {
    let (android, plain) = (Path::new(android_folder).join(name), Path::new("/dev").join(name));
    if !android.exists() && plain.exists() { plain } else { android }
}

pub struct LinuxFlash {
    file: fs::File,
    name: String,
    geometry: FlashGeometry,
}

impl LinuxFlash {
    pub fn open(partition: &MtdPartition) -> Result<Self> {
        let path = node("/dev/mtd", &format!("mtd{}", partition.number));
        let mut file = match fs::OpenOptions::new().read(true).write(true).open(&path) {
            // A partition that the board declares read-only can still be a source.
            Err(error) if is(&error, Errno::EACCES) || is(&error, Errno::EROFS) => {
                fs::File::open(&path)
            }
            outcome => outcome,
        }
        .at("open", &path)?;
        let info = system::flash_info(&file).at("get the geometry of", &path)?;
        // The request has only 32 bits for the size.
        let size = file.seek(SeekFrom::End(0)).unwrap_or(0).max(info.size.into());
        let is_sane = (1..=LARGEST_ERASE_BLOCK).contains(&info.erase_size)
            && info.erase_size.is_multiple_of(info.page_size);
        if !is_sane {
            let (block, page) = (info.erase_size, info.page_size);
            let reason = format!("it reports erase blocks of {block} bytes and pages of {page}");
            return Err(Error::other("use", &path, reason));
        }
        let geometry = FlashGeometry {
            blocks: (size / u64::from(info.erase_size)).try_into().unwrap_or(u32::MAX),
            block_size: info.erase_size as usize,
            page_size: info.page_size as usize,
        };
        Ok(Self { file, name: text::show(&partition.name).into_owned(), geometry })
    }

    /// Calls `request` with the offset of a block, and names the block if it fails.
    fn at_block<T, E: Into<io::Error>>(
        &self,
        action: &'static str,
        block: u32,
        request: impl FnOnce(u64) -> std::result::Result<T, E>,
    ) -> Result<T> {
        request(u64::from(block) * self.geometry.block_size as u64).map_err(|cause| {
            let object = format!("block {block} of MTD partition {}", self.name);
            Error::new(action, Path::new(&object), cause)
        })
    }
}

impl Flash for LinuxFlash {
    fn geometry(&self) -> FlashGeometry {
        self.geometry
    }

    fn is_bad(&self, block: u32) -> Result<bool> {
        self.at_block("check", block, |offset| or_default(system::is_bad_block(&self.file, offset)))
    }

    fn mark_bad(&self, block: u32) -> Result<()> {
        self.at_block("mark as bad", block, |offset| system::mark_bad_block(&self.file, offset))
    }

    fn erase(&self, block: u32) -> Result<()> {
        let len = self.geometry.block_size as u32;
        self.at_block("erase", block, |offset| system::erase_flash(&self.file, offset, len))
    }

    fn write(&self, block: u32, data: &[u8]) -> Result<()> {
        self.at_block("write", block, |offset| {
            whole_or_in_pieces(data.len(), self.geometry.page_size, |piece| {
                self.file.write_all_at(&data[piece.clone()], offset + piece.start as u64)
            })
        })
    }

    fn read(&self, block: u32, buffer: &mut [u8]) -> Result<()> {
        let failures = || or_default(system::ecc_failures(&self.file));
        self.at_block("read", block, |offset| -> io::Result<()> {
            // An uncorrectable read succeeds, with wrong data. Only the counter tells.
            let before = failures()?;
            whole_or_in_pieces(buffer.len(), self.geometry.page_size, |piece| {
                self.file.read_exact_at(&mut buffer[piece.clone()], offset + piece.start as u64)
            })?;
            if failures()? == before { Ok(()) } else { Err(Errno::EBADMSG.into()) }
        })
    }
}

/// Before Linux 3.0 a transfer first takes up to 128 KiB of contiguous memory, and fails
/// untried if there is none, as happens once an install has filled the page cache.
pub fn whole_or_in_pieces(
    len: usize,
    page_size: usize,
    mut transfer: impl FnMut(Range<usize>) -> io::Result<()>,
) -> io::Result<()> {
    match transfer(0..len) {
        Err(error) if is(&error, Errno::ENOMEM) => {
            let piece = SMALL_TRANSFER.next_multiple_of(page_size);
            (0..len).step_by(piece).try_for_each(|start| transfer(start..len.min(start + piece)))
        }
        outcome => outcome,
    }
}

/// NOR chips and some vendor drivers know neither bad blocks nor ECC counters.
pub fn or_default<T: Default>(answer: nix::Result<T>) -> nix::Result<T> {
    match answer {
        Err(Errno::EOPNOTSUPP | Errno::ENOTTY | Errno::ENOSYS) => Ok(T::default()),
        other => other,
    }
}
