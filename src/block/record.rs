//! The stored form of a block update's progress. `docs/architecture.md` gives the layout.

use std::ops::Range;

use super::order::Turn;
use crate::hash::Sha1;

const MAGIC: &[u8; 8] = b"edifyblk";
const VERSION: u32 = 1;
const HEADER: usize = 64;
const ENTRY: usize = 20;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    /// The SHA-1 of the transfer list.
    pub list: Sha1,
    /// Of two valid records, the higher one counts.
    pub sequence: u32,
    /// Every command before this index is durable.
    pub position: u32,
    pub witness: Witness,
    /// Sorted by overwriter and block.
    pub saved: Vec<Saved>,
}

/// For lists without hashes: sums that tell whether the partition is still as we left or found it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Witness {
    pub sources: u64,
    pub targets: u64,
}

/// A run of blocks as they were before step `overwriter`, kept at `slot` of the journal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Saved {
    pub overwriter: u32,
    pub start: u32,
    pub len: u32,
    pub slot: u32,
    pub crc: u32,
    /// Not stored: each run works it out for its own order.
    pub last_reader: Option<Turn>,
}

impl Saved {
    pub fn blocks(&self) -> Range<u32> {
        self.start..self.start + self.len
    }

    pub fn slots(&self) -> Range<u32> {
        self.slot..self.slot + self.len
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Unusable {
    /// Torn, or never written.
    Invalid,
    Newer(u32),
}

impl Record {
    pub fn start(list: Sha1) -> Self {
        Self { list, sequence: 0, position: 0, witness: Witness::default(), saved: Vec::new() }
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = MAGIC.to_vec();
        let words = |bytes: &mut Vec<u8>, words: &[u32]| {
            bytes.extend(words.iter().flat_map(|word| word.to_le_bytes()))
        };
        words(
            &mut bytes,
            &[VERSION, !VERSION, self.saved.len() as u32, self.sequence, self.position],
        );
        bytes.extend(self.list.0);
        bytes.extend(
            [self.witness.sources, self.witness.targets].map(u64::to_le_bytes).as_flattened(),
        );
        for saved in &self.saved {
            words(&mut bytes, &[saved.overwriter, saved.start, saved.len, saved.slot, saved.crc]);
        }
        let crc = crc32fast::hash(&bytes);
        words(&mut bytes, &[crc]);
        bytes
    }

    /// The size of the whole record that `bytes` begins.
    pub fn size(bytes: &[u8]) -> Result<u64, Unusable> {
        if bytes.len() < HEADER || !bytes.starts_with(MAGIC) || word(bytes, 2) != !word(bytes, 3) {
            return Err(Unusable::Invalid);
        }
        match word(bytes, 2) {
            VERSION => Ok(HEADER as u64 + u64::from(word(bytes, 4)) * ENTRY as u64 + 4),
            0 => Err(Unusable::Invalid),
            newer => Err(Unusable::Newer(newer)),
        }
    }

    /// Padding may follow the record.
    pub fn decode(bytes: &[u8]) -> Result<Self, Unusable> {
        let whole = usize::try_from(Self::size(bytes)?).ok().and_then(|size| bytes.get(..size));
        let (body, crc) = whole.and_then(<[u8]>::split_last_chunk).ok_or(Unusable::Invalid)?;
        let entry = |entry: &[u8]| {
            let [overwriter, start, len, slot, crc] =
                std::array::from_fn(|index| word(entry, index));
            let sound = len > 0 && start.checked_add(len).and(slot.checked_add(len)).is_some();
            sound.then_some(Saved { overwriter, start, len, slot, crc, last_reader: None })
        };
        let saved = body[HEADER..]
            .chunks(ENTRY)
            .map(entry)
            .collect::<Option<Vec<_>>>()
            .ok_or(Unusable::Invalid)?;
        let in_order =
            saved.is_sorted_by(|a, b| (a.overwriter, a.start + a.len) <= (b.overwriter, b.start));
        if crc32fast::hash(body) != u32::from_le_bytes(*crc) || !in_order {
            return Err(Unusable::Invalid);
        }
        let long = |index| u64::from(word(body, index)) | u64::from(word(body, index + 1)) << 32;
        Ok(Self {
            sequence: word(body, 5),
            position: word(body, 6),
            list: Sha1(std::array::from_fn(|index| body[28 + index])),
            witness: Witness { sources: long(12), targets: long(14) },
            saved,
        })
    }
}

fn word(bytes: &[u8], index: usize) -> u32 {
    u32::from_le_bytes(bytes.as_chunks().0[index])
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::hash::{from_hex, to_hex};

    /// Interrupted installs hold records like this one, so every later release must read it.
    const VERSION_1: &str = "6564696679626c6b01000000feffffff010000000300000006000000abababababababababababab\
        abababababababab0000000000010000050000000000000007000000640000000200000009000000\
        efbeadde3947ac82";

    #[test]
    fn version_1_keeps_its_layout() {
        let saved = vec![Saved {
            overwriter: 7,
            start: 100,
            len: 2,
            slot: 9,
            crc: 0xdead_beef,
            last_reader: None,
        }];
        let witness = Witness { sources: 1 << 40, targets: 5 };
        let record = Record { list: Sha1([0xab; 20]), sequence: 3, position: 6, witness, saved };
        assert_eq!(to_hex(&record.encode()), VERSION_1);
        assert_eq!(Record::decode(&from_hex(VERSION_1.as_bytes()).unwrap()), Ok(record));
    }

    #[test]
    fn damage_is_not_taken_for_a_newer_version() {
        let good = from_hex(VERSION_1.as_bytes()).unwrap();
        for index in 0..good.len() {
            let mut bytes = good.clone();
            bytes[index] ^= 2;
            assert_eq!(Record::decode(&bytes), Err(Unusable::Invalid), "byte {index}");
        }
        let newer = [&good[..8], b"\x02\0\0\0\xfd\xff\xff\xff", &good[16..]].concat();
        assert_eq!(Record::decode(&newer), Err(Unusable::Newer(2)));
    }
}
