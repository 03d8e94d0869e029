//! One file that holds a block update's position and the blocks that it saved, so one sync commits both.
//!
//! The file is an array of 4096-byte slots. Records start at slots 0 and 1 in turn, and go on in a
//! chain of other slots if they must. A new record never touches a slot of the one before it, and it
//! carries the CRC of all that it saved, so whatever a power cut tears, one of the two is whole.

use std::io;
use std::ops::Range;
use std::sync::{PoisonError, RwLock, RwLockReadGuard};

use super::batches::Batch;
use super::intervals::Intervals;
use super::needs::{Save, blocks_in};
use super::record::{Record, Saved, Unusable, Witness};
use super::{BLOCK, Error};
use crate::device::File;
use crate::source::{CHUNK, at_most};

/// The rest of a record's slot is the number of its next one.
const PAYLOAD: usize = BLOCK as usize - 4;
const HEADS: u32 = 2;

/// A record that is whole, with the further slots that it is stored in.
#[derive(Clone)]
pub struct Committed {
    pub record: Record,
    pub chain: Vec<u32>,
}

/// The newest whole record of a journal file.
pub fn load(file: &dyn File) -> Result<Option<Committed>, Error> {
    // Data that a failed sync left behind in memory is not on the flash.
    file.drop_cache();
    let slots = file.size()? / BLOCK;
    let mut candidates = [read_record(file, 0, slots)?, read_record(file, 1, slots)?];
    candidates.sort_unstable_by_key(|found| found.as_ref().map(|found| found.record.sequence));
    for found in candidates.into_iter().rev().flatten() {
        if is_intact(file, &found.record, slots)? {
            return Ok(Some(found));
        }
    }
    Ok(None)
}

fn read_record(file: &dyn File, head: u32, slots: u64) -> Result<Option<Committed>, Error> {
    let (mut bytes, mut chain, mut slot) = (Vec::new(), Vec::new(), head);
    while u64::from(slot) < slots && !chain.contains(&slot) {
        let mut block = [0; BLOCK as usize];
        file.read_exact_at(&mut block, u64::from(slot) * BLOCK)?;
        bytes.extend(&block[..PAYLOAD]);
        chain.push(slot);
        match Record::size(&bytes) {
            Ok(size) if size > bytes.len() as u64 => {
                slot = u32::from_le_bytes(block.as_chunks().0[PAYLOAD / 4])
            }
            Ok(_) => {
                let record =
                    Record::decode(&bytes).ok().filter(|record| record.sequence % HEADS == head);
                return Ok(record.map(|record| Committed { record, chain }));
            }
            Err(Unusable::Invalid) => break,
            Err(Unusable::Newer(version)) => {
                return Err(Error::NewerState { path: file.path().display().to_string(), version });
            }
        }
    }
    Ok(None)
}

fn is_intact(file: &dyn File, record: &Record, slots: u64) -> io::Result<bool> {
    let mut buffer = vec![0; CHUNK];
    for saved in &record.saved {
        if u64::from(saved.slots().end) > slots
            || copy(file, saved.slots(), &mut buffer, |_, _| Ok(()))? != saved.crc
        {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Hands blocks to `put` in chunks, each with its offset from the first. Gives their CRC.
fn copy(
    from: &dyn File,
    blocks: Range<u32>,
    buffer: &mut [u8],
    mut put: impl FnMut(&[u8], u64) -> io::Result<()>,
) -> io::Result<u32> {
    let mut crc = crc32fast::Hasher::new();
    let size = blocks.len() as u64 * BLOCK;
    for offset in (0..size).step_by(buffer.len()) {
        let len = at_most(size - offset, buffer.len());
        from.read_exact_at(&mut buffer[..len], u64::from(blocks.start) * BLOCK + offset)?;
        crc.update(&buffer[..len]);
        put(&buffer[..len], offset)?;
    }
    Ok(crc.finalize())
}

/// Where saved blocks are read from.
pub enum Store {
    File(Box<dyn File>),
    /// For a list without hashes when /cache has no room. It does not survive a cut.
    Memory(Vec<u8>),
}

/// The saved blocks, as readers see them.
pub struct Shelf {
    pub store: Store,
    /// Sorted by overwriter and block.
    pub saved: Vec<Saved>,
}

impl Shelf {
    pub fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        match &self.store {
            Store::File(file) => Ok(file.read_exact_at(buffer, offset)?),
            Store::Memory(bytes) => crate::source::Source::read_exact_at(bytes, buffer, offset),
        }
    }
}

pub fn read_shelf(shelf: &RwLock<Shelf>) -> RwLockReadGuard<'_, Shelf> {
    shelf.read().unwrap_or_else(PoisonError::into_inner)
}

/// The writing side.
pub struct Journal<'a> {
    pub shelf: &'a RwLock<Shelf>,
    pub last: Committed,
    /// The slots that the file may grow to.
    pub capacity: u64,
    pub bytes_saved: u64,
}

impl Journal<'_> {
    /// The slots to reserve for `blocks` of saved data: two records, and the file system's own needs.
    pub fn room_for(blocks: u64) -> u64 {
        blocks + blocks / 64 + 8
    }

    /// The most saved data that fits `slots`.
    pub fn blocks_within(slots: u64) -> u64 {
        slots.saturating_sub(8) * 64 / 65
    }

    /// Syncs `device` if it is `dirty`, then records durably that `batch` is next, and saves its blocks with that.
    pub fn commit(
        &mut self,
        batch: &Batch,
        witness: Witness,
        device: &dyn File,
        mut dirty: bool,
    ) -> io::Result<()> {
        if dirty {
            // The flash works on this while the blocks are copied.
            device.start_write_back();
        }
        let held: u64 = self.last.record.saved.iter().map(|saved| u64::from(saved.len)).sum();
        let added = blocks_in(&batch.saves);
        if added > 0 && held > 0 && Self::room_for(held + added) > self.capacity {
            // Slots are free only once a durable record has let go of them.
            let saving_nothing = Batch { saves: Vec::new(), ..*batch };
            self.commit(&saving_nothing, witness, device, std::mem::take(&mut dirty))?;
        }

        let mut free = FreeSlots::beside(&self.last);
        let mut saved = self.last.record.saved.clone();
        saved.retain(|saved| saved.last_reader.is_some_and(|reader| reader >= batch.first));
        saved.extend(self.save(&batch.saves, device, &mut free)?);
        saved.sort_unstable_by_key(|saved| (saved.overwriter, saved.start));
        self.bytes_saved += added * BLOCK;
        if dirty {
            if let Store::File(file) = &read_shelf(self.shelf).store {
                file.start_write_back();
            }
            device.sync()?;
        }

        let Record { list, sequence, position, .. } = self.last.record;
        // A resumed run first repeats steps from before the position that it found.
        let (sequence, position) = (sequence.wrapping_add(1), position.max(batch.position));
        let record = Record { list, sequence, position, witness, saved };
        let chain = self.write_record(&record, &mut free)?;
        if let Store::File(file) = &read_shelf(self.shelf).store {
            file.sync()?;
        }
        // This waits for readers, so that none is still looking at a block that is about to change.
        self.shelf.write().unwrap_or_else(PoisonError::into_inner).saved.clone_from(&record.saved);
        self.last = Committed { record, chain };
        Ok(())
    }

    /// Copies blocks of `device` into free slots.
    fn save(
        &self,
        saves: &[Save],
        device: &dyn File,
        free: &mut FreeSlots,
    ) -> io::Result<Vec<Saved>> {
        let (mut saved, mut buffer) =
            (Vec::new(), vec![0; at_most(blocks_in(saves) * BLOCK, CHUNK)]);
        for &Save { overwriter, ref blocks, last_reader } in saves {
            let mut start = blocks.start;
            while start < blocks.end {
                let slots = free.take(blocks.end - start)?;
                let (slot, len) = (slots.start, slots.len() as u32);
                let put = |data: &[u8], offset| self.write(data, u64::from(slot) * BLOCK + offset);
                let crc = copy(device, start..start + len, &mut buffer, put)?;
                let last_reader = Some(last_reader);
                saved.push(Saved { overwriter, start, len, slot, crc, last_reader });
                start += len;
            }
        }
        Ok(saved)
    }

    fn write_record(&self, record: &Record, free: &mut FreeSlots) -> io::Result<Vec<u32>> {
        let bytes = record.encode();
        let mut chain = vec![record.sequence % HEADS];
        for _ in 1..bytes.len().div_ceil(PAYLOAD) {
            chain.push(free.take(1)?.start);
        }
        for (index, payload) in bytes.chunks(PAYLOAD).enumerate() {
            let mut block = [0; BLOCK as usize];
            block[..payload.len()].copy_from_slice(payload);
            block[PAYLOAD..].copy_from_slice(&chain.get(index + 1).unwrap_or(&0).to_le_bytes());
            self.write(&block, u64::from(chain[index]) * BLOCK)?;
        }
        Ok(chain)
    }

    fn write(&self, data: &[u8], offset: u64) -> io::Result<()> {
        if let Store::File(file) = &read_shelf(self.shelf).store {
            return Ok(file.write_all_at(data, offset)?);
        }
        if let Store::Memory(bytes) =
            &mut self.shelf.write().unwrap_or_else(PoisonError::into_inner).store
        {
            let end = usize::try_from(offset + data.len() as u64)
                .map_err(|_| io::ErrorKind::OutOfMemory)?;
            bytes.try_reserve_exact(end.saturating_sub(bytes.len()))?;
            bytes.resize(end.max(bytes.len()), 0);
            bytes[end - data.len()..end].copy_from_slice(data);
        }
        Ok(())
    }
}

/// Hands out the lowest slots first, so that the file stays small.
struct FreeSlots {
    used: Intervals,
    next: u32,
}

impl FreeSlots {
    fn beside(last: &Committed) -> Self {
        let mut used = Intervals::default();
        last.chain.iter().for_each(|&slot| used.set(slot..slot + 1, 0));
        last.record.saved.iter().for_each(|saved| used.set(saved.slots(), 0));
        Self { used, next: HEADS }
    }

    /// At least one slot, and at most `wanted`.
    fn take(&mut self, wanted: u32) -> io::Result<Range<u32>> {
        let gap = self.used.get(self.next..u32::MAX).find(|(_, used)| used.is_none());
        let (gap, _) = gap.ok_or(io::ErrorKind::StorageFull)?;
        self.next = gap.end.min(gap.start.saturating_add(wanted));
        Ok(gap.start..self.next)
    }
}
