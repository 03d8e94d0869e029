//! The ways in which a case writes down the bytes of an entry or a file.

use std::io::Write;

use serde::Deserialize;

use crate::support::samples::{self, BLOCK};

#[derive(Deserialize)]
#[serde(untagged, deny_unknown_fields)]
pub enum Content {
    Text(String),
    /// A block of each character; `.` stands for zeros.
    Blocks {
        blocks: String,
    },
    Repeated {
        repeat: Box<Content>,
        times: usize,
    },
    Joined(Vec<Content>),
    Bytes {
        bytes: Vec<u8>,
    },
    Brotli {
        brotli: Box<Content>,
    },
    /// A BSDIFF40 patch, padded to a multiple of 512 bytes so that its length is predictable.
    Patch {
        from: Box<Content>,
        to: Box<Content>,
    },
}

impl Content {
    pub fn bytes(&self) -> Vec<u8> {
        match self {
            Self::Text(text) => text.clone().into_bytes(),
            Self::Blocks { blocks } => samples::blocks(blocks),
            Self::Repeated { repeat, times } => repeat.bytes().repeat(*times),
            Self::Joined(parts) => parts.iter().flat_map(Self::bytes).collect(),
            Self::Bytes { bytes } => bytes.clone(),
            Self::Brotli { brotli } => {
                let mut writer = brotli::CompressorWriter::new(Vec::new(), BLOCK, 5, 20);
                writer.write_all(&brotli.bytes()).unwrap();
                writer.into_inner()
            }
            Self::Patch { from, to } => bsdiff(&from.bytes(), &to.bytes()),
        }
    }
}

fn bsdiff(old: &[u8], new: &[u8]) -> Vec<u8> {
    let bzip2 = |data: &[u8]| {
        let mut encoder = bzip2::write::BzEncoder::new(Vec::new(), bzip2::Compression::fast());
        encoder.write_all(data).unwrap();
        encoder.finish().unwrap()
    };
    let numbers =
        |numbers: [usize; 3]| numbers.map(|number| (number as u64).to_le_bytes()).concat();
    let difference: Vec<u8> =
        new.iter().zip(old).map(|(new, old)| new.wrapping_sub(*old)).collect();
    let extra = &new[difference.len()..];
    let control = bzip2(&numbers([difference.len(), extra.len(), 0]));
    let difference = bzip2(&difference);
    let header = numbers([control.len(), difference.len(), new.len()]);
    let mut patch = [b"BSDIFF40".to_vec(), header, control, difference, bzip2(extra)].concat();
    patch.resize(patch.len().next_multiple_of(512), 0);
    patch
}

/// An image as runs of blocks: `A*2 .*6` is two blocks of `A` and six of zeros.
/// `_` is erased flash, and `?` is anything else.
pub fn describe(image: &[u8]) -> String {
    let letter = |block: &[u8]| match block[0] {
        _ if block[1..] != block[..block.len() - 1] => '?',
        0 => '.',
        0xff => '_',
        byte if byte.is_ascii_alphanumeric() => byte.into(),
        _ => '?',
    };
    let letters: Vec<char> = image.chunks(BLOCK).map(letter).collect();
    let run = |run: &[char]| match run.len() {
        1 => run[0].to_string(),
        count => format!("{}*{count}", run[0]),
    };
    letters.chunk_by(PartialEq::eq).map(run).collect::<Vec<_>>().join(" ")
}
