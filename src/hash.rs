//! SHA-1 values, and the hex that scripts write hashes in.

use std::fmt;
use std::io;

use sha1::Digest;

use crate::source::{Source, for_each_chunk};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Sha1(pub [u8; 20]);

impl Sha1 {
    pub fn of(data: &[u8]) -> Self {
        Self(sha1::Sha1::digest(data).into())
    }

    pub fn of_source(source: &(impl Source + ?Sized)) -> io::Result<Self> {
        let mut hasher = Hasher::default();
        for_each_chunk(source, |chunk| {
            hasher.update(chunk);
            Ok(())
        })?;
        Ok(hasher.finish())
    }

    /// Exactly 40 hex digits, in either case.
    pub fn parse(text: &[u8]) -> Option<Self> {
        from_hex(text)?.try_into().ok().map(Self)
    }
}

impl fmt::Display for Sha1 {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&to_hex(&self.0))
    }
}

impl fmt::Debug for Sha1 {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

#[derive(Clone, Default)]
pub struct Hasher(sha1::Sha1);

impl Hasher {
    pub fn update(&mut self, data: &[u8]) {
        self.0.update(data);
    }

    pub fn finish(self) -> Sha1 {
        Sha1(self.0.finalize().into())
    }
}

/// Hashes what passes through it.
pub struct Hashing<W> {
    hasher: Hasher,
    output: W,
}

impl<W> Hashing<W> {
    pub fn new(output: W) -> Self {
        Self { hasher: Hasher::default(), output }
    }

    pub fn finish(self) -> Sha1 {
        self.hasher.finish()
    }
}

impl<W: io::Write> io::Write for Hashing<W> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        let count = self.output.write(data)?;
        self.hasher.update(&data[..count]);
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.output.flush()
    }
}

pub fn to_hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

pub fn from_hex(text: &[u8]) -> Option<Vec<u8>> {
    let digit = |byte: u8| char::from(byte).to_digit(16);
    let (pairs, []) = text.as_chunks::<2>() else {
        return None;
    };
    pairs.iter().map(|&[high, low]| Some((digit(high)? * 16 + digit(low)?) as u8)).collect()
}
