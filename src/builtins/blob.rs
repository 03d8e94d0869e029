//! Values that are data rather than text. They stay where they are until something reads them.

use std::io::{self, Write};
use std::sync::Arc;

use super::Reason;
use crate::package::Entry;
use crate::parallel::{Tuning, with_read_ahead};
use crate::source::{Source, for_each_chunk, pour};

#[derive(Clone)]
pub enum Blob {
    Entry(Entry),
    /// From `read_file`, so it also serves as text.
    File(Arc<dyn Source>),
    /// The data was missing; whatever needs it reports why.
    Failed {
        reason: Box<Reason>,
        serves_as_text: bool,
    },
}

impl Blob {
    /// Fails for a failed blob.
    pub fn size(&self) -> Result<u64, Reason> {
        match self {
            Self::Entry(entry) => Ok(entry.size()),
            Self::File(source) => Ok(source.size()),
            Self::Failed { reason, .. } => Err((**reason).clone()),
        }
    }

    /// For reading by offset. A deflated entry is held in memory, up to `limit`.
    pub fn source(&self, limit: usize) -> io::Result<Arc<dyn Source>> {
        match self {
            Self::Entry(entry) => Ok(entry.source(limit)?),
            Self::File(source) => Ok(source.clone()),
            Self::Failed { reason, .. } => Err(io::Error::other(reason.message.clone())),
        }
    }

    pub fn bytes(&self, limit: usize) -> io::Result<Vec<u8>> {
        if let Self::Entry(entry) = self {
            return Ok(entry.read(limit)?);
        }
        let source = self.source(limit)?;
        if source.size() > limit as u64 {
            return Err(io::Error::other(format!(
                "the file has {} bytes; the limit here is {limit}",
                source.size()
            )));
        }
        let mut bytes = Vec::new();
        bytes.try_reserve_exact(source.size() as usize)?;
        for_each_chunk(&source, |chunk| bytes.write_all(chunk))?;
        Ok(bytes)
    }

    pub fn copy_to(&self, output: &mut dyn Write, tuning: Tuning) -> io::Result<()> {
        match self {
            Self::Entry(entry) if entry.size() == 0 => Ok(entry.verify()?),
            Self::Entry(entry) => {
                with_read_ahead(&mut entry.reader()?, entry.size(), tuning, |data| {
                    pour(data, entry.size(), output)
                })
            }
            _ => for_each_chunk(&self.source(0)?, |chunk| output.write_all(chunk)),
        }
    }

    /// Finds damage before something is overwritten, where that is affordable.
    pub fn verify_first(&self) -> io::Result<()> {
        match self {
            Self::Entry(entry) if entry.is_quick_to_verify() => Ok(entry.verify()?),
            _ => Ok(()),
        }
    }

    pub fn name(&self) -> String {
        match self {
            Self::Entry(entry) => entry.shown_name(),
            _ => "the image".into(),
        }
    }
}
