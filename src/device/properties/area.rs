//! One property area, flat (up to Android 4.3) or a trie, which init may be changing.

use std::cmp::Ordering;
use std::io;
use std::time::Duration;

use crate::source::{Source, at_most};
use crate::text;

pub(super) const MAGIC: u32 = 0x504f_5250;
pub(super) const FLAT: u32 = 0x4543_4f76;
pub(super) const TRIE: u32 = 0xfc6e_d0ab;
/// Links in a trie count from the end of its header.
pub(super) const TRIE_HEADER: u64 = 128;
pub(super) const NODE_HEADER: u64 = 20;
/// With its NUL.
pub(super) const VALUE_FIELD: usize = 92;
/// With its NUL.
pub(super) const FLAT_NAME_FIELD: usize = 32;
pub(super) const LONG_VALUE: u32 = 1 << 16;
const BEING_CHANGED: u32 = 1;
const READ_ATTEMPTS: u32 = 50;
/// Stock areas have 128 KiB, or 1 MiB with large nodes.
const MAX_SIZE: u64 = 16 << 20;

pub struct Area<'a> {
    source: &'a dyn Source,
    is_trie: bool,
}

struct Node {
    start: u64,
    name_len: usize,
    record: u32,
    left: u32,
    right: u32,
    children: u32,
}

fn invalid(problem: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, problem.into())
}

impl<'a> Area<'a> {
    pub fn open(source: &'a dyn Source) -> io::Result<Self> {
        let mut area = Self { source, is_trie: false };
        let size = source.size();
        if size < 16 || area.words(8)? != [MAGIC] {
            return Err(invalid("it is not a property area"));
        }
        if size > MAX_SIZE {
            return Err(invalid(format!("it has {size} bytes; the limit is {MAX_SIZE}")));
        }
        match area.words(12)? {
            [FLAT] => {}
            [TRIE] => area.is_trie = true,
            [other] => return Err(invalid(format!("its version {other:#x} is unknown"))),
        }
        Ok(area)
    }

    /// Empty if the property is unset.
    pub fn get(&self, name: &[u8]) -> io::Result<Vec<u8>> {
        let serial_at = if self.is_trie { self.find_in_trie(name)? } else { self.find_flat(name)? };
        let Some(serial_at) = serial_at else { return Ok(Vec::new()) };
        for _ in 0..READ_ATTEMPTS {
            let [serial] = self.words(serial_at)?;
            // In other properties this bit is part of the change counter.
            if self.is_trie && name.starts_with(b"ro.") && serial & LONG_VALUE != 0 {
                let [distance] = self.words(serial_at + 60)?;
                return self.string(serial_at + u64::from(distance));
            }
            let len = (serial >> 24) as usize;
            if len >= VALUE_FIELD {
                return Err(invalid(format!("it is damaged: a value claims {len} bytes")));
            }
            let value = self.bytes(serial_at + 4, len)?;
            if serial & BEING_CHANGED == 0 && self.words(serial_at)? == [serial] {
                return Ok(value);
            }
            std::thread::sleep(Duration::from_micros(if cfg!(fuzzing) { 0 } else { 2000 }));
        }
        Err(invalid("a change of the value never ends"))
    }

    fn find_flat(&self, name: &[u8]) -> io::Result<Option<u64>> {
        let [count] = self.words(0)?;
        if name.is_empty() || name.len() >= FLAT_NAME_FIELD {
            return Ok(None);
        }
        let index = self.bytes(32, (count as usize).saturating_mul(4))?;
        for &[low, middle, high, name_len] in index.as_chunks().0 {
            let record = u64::from(u32::from_le_bytes([low, middle, high, 0]));
            if usize::from(name_len) == name.len() && self.bytes(record, name.len())? == name {
                return Ok(Some(record + FLAT_NAME_FIELD as u64));
            }
        }
        Ok(None)
    }

    fn find_in_trie(&self, name: &[u8]) -> io::Result<Option<u64>> {
        // A walk that visits more nodes than the file can hold is going in circles.
        let mut steps = 0..self.source.size() / NODE_HEADER;
        let mut node = self.node(0)?;
        for component in name.split(|&byte| byte == b'.') {
            let mut link = node.children;
            loop {
                if link == 0 || component.is_empty() {
                    return Ok(None);
                }
                steps.next().ok_or_else(|| invalid("it is damaged: its links form a loop"))?;
                node = self.node(link)?;
                link = match self.compare(component, &node)? {
                    Ordering::Less => node.left,
                    Ordering::Greater => node.right,
                    Ordering::Equal => break,
                };
            }
        }
        Ok((node.record != 0).then(|| TRIE_HEADER + u64::from(node.record)))
    }

    fn compare(&self, component: &[u8], node: &Node) -> io::Result<Ordering> {
        Ok(match component.len().cmp(&node.name_len) {
            Ordering::Equal => component.cmp(&self.bytes(node.start + NODE_HEADER, node.name_len)?),
            by_length => by_length,
        })
    }

    fn node(&self, link: u32) -> io::Result<Node> {
        let start = TRIE_HEADER + u64::from(link);
        let [name_len, record, left, right, children] = self.words(start)?;
        Ok(Node { start, name_len: name_len as usize, record, left, right, children })
    }

    fn string(&self, start: u64) -> io::Result<Vec<u8>> {
        let mut string = Vec::new();
        loop {
            let offset = start + string.len() as u64;
            let piece = self
                .bytes(offset, at_most(self.source.size().saturating_sub(offset), 4096).max(1))?;
            let content = text::until_nul(&piece);
            string.extend(content);
            if content.len() < piece.len() {
                return Ok(string);
            }
        }
    }

    fn words<const N: usize>(&self, offset: u64) -> io::Result<[u32; N]> {
        let bytes = self.bytes(offset, 4 * N)?;
        Ok(std::array::from_fn(|index| u32::from_le_bytes(bytes.as_chunks().0[index])))
    }

    fn bytes(&self, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        let (end, size) = (offset.saturating_add(len as u64), self.source.size());
        if end > size {
            return Err(invalid(format!("it is damaged: it points at byte {end} of {size}")));
        }
        let mut bytes = vec![0; len];
        self.source.read_exact_at(&mut bytes, offset)?;
        Ok(bytes)
    }
}
