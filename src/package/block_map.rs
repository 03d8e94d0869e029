//! A package on an unmounted volume, located by the text file that `uncrypt` writes.

use std::io;
use std::path::{Path, PathBuf};

use super::Error;
use crate::device::{Device, Open};
use crate::source::{Source, Window, at_most};
use crate::text;

const MAX_SIZE: usize = 16 << 20;
const MAX_RANGES: u64 = 1_000_000;

#[derive(Debug, PartialEq, Eq)]
pub struct BlockMap {
    pub device: PathBuf,
    size: u64,
    runs: Vec<Run>,
}

/// In bytes.
#[derive(Debug, PartialEq, Eq)]
struct Run {
    in_package: u64,
    on_device: u64,
    len: u64,
}

impl BlockMap {
    pub fn read(device: &dyn Device, path: &Path) -> Result<Self, Error> {
        Self::parse(&device.read(path, MAX_SIZE)?)
    }

    pub fn parse(map: &[u8]) -> Result<Self, Error> {
        let wrong = |line, problem: &str| Error::BlockMap { line, problem: problem.into() };
        let map = text::plain(map).map_err(|error| wrong(1, &error.to_string()))?;
        let mut lines = text::lines(map).map(|(_, line)| line);
        let device = lines.next().filter(|line| !line.is_empty());
        let device =
            text::path(device.ok_or_else(|| wrong(1, "expected a device path"))?).to_owned();
        let [size, block_size] = numbers(lines.next())
            .filter(|&[size, block_size]| size > 0 && block_size > 0)
            .ok_or_else(|| wrong(2, "expected the package size and the block size"))?;
        let [count] =
            numbers(lines.next()).ok_or_else(|| wrong(3, "expected the number of ranges"))?;

        if count > MAX_RANGES {
            return Err(wrong(3, &format!("it has {count} ranges; the limit is {MAX_RANGES}")));
        }

        let mut runs = Vec::new();
        let mut total: u64 = 0;
        for (line, _) in (4..).zip(0..count) {
            let [first, end] = numbers(lines.next())
                .filter(|[first, end]| first < end)
                .ok_or_else(|| wrong(line, "expected a first block and a larger end block"))?;
            let too_large = || wrong(line, "the range is too large");
            end.checked_mul(block_size).ok_or_else(too_large)?;
            let len = (end - first) * block_size;
            runs.push(Run { in_package: total, on_device: first * block_size, len });
            total = total.checked_add(len).ok_or_else(too_large)?;
        }
        let (blocks, needed) = (total / block_size, size.div_ceil(block_size));
        if blocks != needed {
            return Err(wrong(
                3,
                &format!("the ranges hold {blocks} blocks, but the package needs {needed}"),
            ));
        }
        Ok(Self { device, size, runs })
    }
}

fn numbers<const N: usize>(line: Option<&[u8]>) -> Option<[u64; N]> {
    text::words(line?).map(text::decimal).collect::<Option<Vec<u64>>>()?.try_into().ok()
}

pub(super) fn open(device: &dyn Device, path: &Path) -> Result<impl Source + use<>, Error> {
    let map = BlockMap::read(device, path)?;
    let volume = device.open(&map.device, Open::Read)?.into_source()?;
    let size = map.size;
    Ok(Window::new(Mapped { map, volume }, 0, size)?)
}

struct Mapped<S> {
    map: BlockMap,
    volume: S,
}

impl<S: Source> Source for Mapped<S> {
    fn size(&self) -> u64 {
        self.map.size
    }

    fn read_exact_at(&self, mut buffer: &mut [u8], mut offset: u64) -> io::Result<()> {
        let first = self.map.runs.partition_point(|run| run.in_package + run.len <= offset);
        for run in &self.map.runs[first..] {
            if buffer.is_empty() {
                break;
            }
            let skipped = offset - run.in_package;
            let (part, rest) = buffer.split_at_mut(at_most(run.len - skipped, buffer.len()));
            self.volume.read_exact_at(part, run.on_device + skipped)?;
            offset += part.len() as u64;
            buffer = rest;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_are_joined_in_the_order_listed() {
        let map = BlockMap::parse(b"/dev/block/data\n5 2\n2\n3 5\n0 1\n").unwrap();
        let mut content = [0; 4];
        Mapped { map, volume: b"0123456789".to_vec() }.read_exact_at(&mut content, 1).unwrap();
        assert_eq!(&content, b"7890");
    }

    #[test]
    fn a_broken_map_names_its_line() {
        let message = |map: &[u8]| BlockMap::parse(map).unwrap_err().to_string();
        assert_eq!(
            message(b"/dev/a\n5 2\n1\n3 5\n"),
            "block map line 3: the ranges hold 2 blocks, but the package needs 3"
        );
        assert!(message(b"/dev/a\n5 2\n2\n3 6\n4 4\n").starts_with("block map line 5"));
        assert!(message(b"/dev/a\n5 0\n1\n0 1\n").starts_with("block map line 2"));
    }
}
