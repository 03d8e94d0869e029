//! Sums of CRCs, which tell how far a list has run when its own hashes cannot.

use std::io;

use super::Error;
use super::plan::Step;
use super::record::Witness;
use super::resume::Survey;
use super::view::View;
use crate::source::{Source, for_each_chunk};

pub fn crc_of(source: &(impl Source + ?Sized)) -> io::Result<u32> {
    let mut crc = crc32fast::Hasher::new();
    for_each_chunk(source, |chunk| {
        crc.update(chunk);
        Ok(())
    })?;
    Ok(crc.finalize())
}

impl Witness {
    /// The share of one transfer, from the CRCs of its source and its result.
    pub fn of(step: &Step<'_>, source: u32, target: u32) -> Self {
        let term = |crc: u32| (u64::from(crc) + 1).wrapping_mul(2 * u64::from(step.index) + 1);
        Self {
            sources: if step.reads_after == 0 { term(source) } else { 0 },
            targets: if step.lasting { term(target) } else { 0 },
        }
    }

    pub fn add(&mut self, other: Self) {
        self.sources = self.sources.wrapping_add(other.sources);
        self.targets = self.targets.wrapping_add(other.targets);
    }
}

impl Survey<'_> {
    /// What the marker of a finished update holds; `None` if the partition is too small for that.
    pub fn final_witness(&self) -> Result<Option<u64>, Error> {
        if self.plan.writes_once() {
            return self.sum(u32::MAX, Self::target_witness);
        }
        let steps = self.plan.steps.iter().filter(|step| step.discards.is_empty());
        let written = View::of_ranges(
            self.partition,
            &steps.flat_map(Step::writes).cloned().collect::<Vec<_>>(),
        );
        Ok(self.crc_within(&written)?.map(u64::from))
    }

    /// Whether the transfers before `position` have left the results that `witness` sums up.
    pub fn has_targets(&self, position: u32, witness: Witness) -> Result<bool, Error> {
        Ok(self.sum(position, Self::target_witness)? == Some(witness.targets))
    }

    /// Whether their sources are there again.
    pub fn has_sources(&self, position: u32, witness: Witness) -> Result<bool, Error> {
        Ok(self.sum(position, Self::source_witness)? == Some(witness.sources))
    }

    /// Adds up `term` for the transfers before `position`.
    fn sum(
        &self,
        position: u32,
        term: fn(&Self, &Step<'_>) -> Result<Option<u64>, Error>,
    ) -> Result<Option<u64>, Error> {
        let mut sum = 0u64;
        for (step, _) in self.plan.transfers().take_while(|(step, _)| step.index < position) {
            let Some(term) = term(self, step)? else { return Ok(None) };
            sum = sum.wrapping_add(term);
        }
        Ok(Some(sum))
    }

    fn target_witness(&self, step: &Step<'_>) -> Result<Option<u64>, Error> {
        Ok(self
            .crc_within(&View::of_ranges(self.partition, step.writes()))?
            .map(|crc| Witness::of(step, 0, crc).targets))
    }

    fn source_witness(&self, step: &Step<'_>) -> Result<Option<u64>, Error> {
        let ranges: Vec<_> = step.reads.iter().map(|piece| piece.blocks()).collect();
        Ok(self
            .crc_within(&View::of_ranges(self.partition, &ranges))?
            .map(|crc| Witness::of(step, crc, 0).sources))
    }

    fn crc_within(&self, view: &View<'_>) -> Result<Option<u32>, Error> {
        let inside = u64::from(view.end_on_partition()) <= self.blocks()?;
        Ok(inside.then(|| crc_of(view as &dyn Source)).transpose()?)
    }
}
