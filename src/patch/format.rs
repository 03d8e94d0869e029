//! Applying a patch of any format, as a stream.

use std::io::{self, Write};

use super::{bsdiff, imgdiff};
use crate::source::{Source, Window};
use crate::{codec, text};

#[derive(Debug, thiserror::Error)]
pub enum PatchError {
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("the patch starts with \"{0}\", not BSDIFF40, BSDF2 or IMGDIFF2")]
    UnknownFormat(String),
    #[error("the patch is damaged: {0}")]
    Damaged(String),
    #[error("the patch makes more than the {0} bytes expected")]
    TooLong(u64),
}

impl PatchError {
    /// For an error met while reading `part` of the patch.
    pub(super) fn reading(part: &str, error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::UnexpectedEof => Self::Damaged(format!("{part} ends early")),
            _ if codec::is_damage(&error) => Self::Damaged(format!("{part}: {error}")),
            _ => Self::Io(error),
        }
    }
}

#[derive(Clone, Copy)]
pub struct Patch<'a> {
    pub data: &'a dyn Source,
    /// Appended to the inflated source of an imgdiff's second chunk.
    pub bonus: &'a [u8],
    /// The most that it may produce.
    pub limit: u64,
}

/// Writes the patched `source` to `output`, and gives its size.
pub fn apply(
    patch: Patch<'_>,
    source: &dyn Source,
    output: &mut dyn Write,
) -> Result<u64, PatchError> {
    let mut output = Limited { output, left: patch.limit, exceeded: false };
    let result = match &magic(patch.data)? {
        imgdiff::MAGIC => imgdiff::apply(patch, source, &mut output),
        _ => bsdiff::apply(Window::all(patch.data), source, patch.limit, &mut output).map(drop),
    };
    if output.exceeded {
        return Err(PatchError::TooLong(patch.limit));
    }
    result.map(|()| patch.limit - output.left)
}

/// What to add when a patch made the wrong result from the right source.
pub fn explain_wrong_result(patch: &dyn Source) -> &'static str {
    if imgdiff::recompresses(patch) {
        "; recompression differed, so the package may have been made with a variant of zlib"
    } else {
        ""
    }
}

pub(super) fn magic(patch: &dyn Source) -> Result<[u8; 8], PatchError> {
    let mut magic = [0; 8];
    if patch.size() < 8 {
        return Err(PatchError::Damaged(format!("it has only {} bytes", patch.size())));
    }
    patch.read_exact_at(&mut magic, 0)?;
    Ok(magic)
}

pub(super) fn unknown_format(magic: &[u8]) -> PatchError {
    PatchError::UnknownFormat(text::until_nul(magic).escape_ascii().to_string())
}

struct Limited<'a> {
    output: &'a mut dyn Write,
    left: u64,
    exceeded: bool,
}

impl Write for Limited<'_> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        if data.len() as u64 > self.left {
            self.exceeded = true;
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        self.output.write_all(data)?;
        self.left -= data.len() as u64;
        Ok(data.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.output.flush()
    }
}
