//! One `move`, `bsdiff` or `imgdiff`: from its source to its checked result.

use std::io::Write;

use super::list::Transfer;
use super::plan::Step;
use super::record::Witness;
use super::view::{Reader, View};
use super::witness::crc_of;
use super::{BLOCK, Error};
use crate::hash::{Hashing, Sha1};
use crate::parallel::Buffer;
use crate::patch::{self, Patch};
use crate::source::{Source, Window, for_each_chunk};

#[derive(Clone, Copy)]
pub struct Work<'a> {
    pub reader: Reader<'a>,
    pub patches: &'a dyn Source,
    pub step: &'a Step<'a>,
    pub transfer: &'a Transfer,
}

pub enum Outcome<T> {
    /// Its source is gone, because an earlier run finished it.
    AlreadyDone,
    Made(T, Witness),
}

impl Work<'_> {
    /// Of the two buffers that [`Work::prepare`] takes. A move's result is its source.
    pub fn buffer_sizes(&self) -> [u64; 2] {
        let target = if self.transfer.patch.is_some() { self.transfer.target.bytes() } else { 0 };
        [u64::from(self.transfer.source_blocks) * BLOCK, target]
    }

    /// Makes the result in memory, so that it is checked before anything is written.
    pub fn prepare(
        &self,
        mut source: Buffer,
        mut target: Buffer,
    ) -> Result<Outcome<Buffer>, Error> {
        self.reader.source(self.step)?.read_exact_at(&mut source, 0)?;
        let Some(source_crc) = self.check_source(&source)? else { return Ok(Outcome::AlreadyDone) };
        if self.transfer.patch.is_none() {
            return Ok(Outcome::Made(source, self.witness(source_crc, source_crc)));
        }

        let target_crc = self.produce(&source, source_crc, &mut &mut *target)?;
        Ok(Outcome::Made(target, self.witness(source_crc, target_crc)))
    }

    /// Writes the result as it is made. A wrong one is found before its source is released.
    pub fn stream(&self, output: &mut dyn Write) -> Result<Outcome<()>, Error> {
        let source = self.reader.source(self.step)?;
        let Some(source_crc) = self.check_source(&source)? else { return Ok(Outcome::AlreadyDone) };
        let target_crc = self.produce(&source, source_crc, output)?;
        Ok(Outcome::Made((), self.witness(source_crc, target_crc)))
    }

    fn witness(&self, source: u32, target: u32) -> Witness {
        if self.transfer.hashes.is_some() {
            Witness::default()
        } else {
            Witness::of(self.step, source, target)
        }
    }

    /// `None` if the transfer is done already; else the source's CRC, where the list has no hashes.
    fn check_source(&self, source: &dyn Source) -> Result<Option<u32>, Error> {
        let Some(hashes) = self.transfer.hashes else { return Ok(Some(crc_of(source)?)) };
        let actual = Sha1::of_source(source)?;
        if actual == hashes.source {
            return Ok(Some(0));
        }
        if Sha1::of_source(&View::of_ranges(self.reader.partition, self.step.writes()))?
            == hashes.target
        {
            return Ok(None);
        }
        Err(Error::WrongSource { actual, expected: hashes.source })
    }

    /// Gives the result's CRC, where the list has no hashes.
    fn produce(
        &self,
        source: &dyn Source,
        source_crc: u32,
        output: &mut dyn Write,
    ) -> Result<u32, Error> {
        let Some(place) = &self.transfer.patch else {
            for_each_chunk(source, |chunk| output.write_all(chunk))?;
            return Ok(source_crc);
        };
        let data = Window::new(self.patches, place.start, place.end - place.start)?;
        let expected = self.transfer.target.bytes();
        let apply = |output: &mut dyn Write| match patch::apply(
            Patch { data: &data, bonus: &[], limit: expected },
            source,
            output,
        )? {
            actual if actual < expected => Err(Error::ShortResult { actual, expected }),
            _ => Ok(()),
        };
        let Some(hashes) = self.transfer.hashes else {
            let mut output = flate2::CrcWriter::new(output);
            apply(&mut output)?;
            return Ok(output.crc().sum());
        };
        let mut output = Hashing::new(output);
        apply(&mut output)?;
        match output.finish() {
            actual if actual == hashes.target => Ok(0),
            actual => Err(Error::WrongResult {
                actual,
                expected: hashes.target,
                hint: patch::explain_wrong_result(&data),
            }),
        }
    }
}
