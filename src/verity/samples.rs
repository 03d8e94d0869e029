//! The records that describe a partition's tree and parity, for tests and fuzzers.

use super::BLOCK;
use crate::hash::to_hex;

pub const SALT: &[u8] = b"\x00\x5asalt";

/// Sizes and places are in blocks.
pub struct Description {
    pub algorithm: &'static str,
    pub root: Vec<u8>,
    pub data: usize,
    pub tree_start: usize,
    pub roots: usize,
    pub parity_start: usize,
}

fn record(size: usize, fields: &[(usize, &[u8])]) -> Vec<u8> {
    let mut record = vec![0; size];
    for &(offset, bytes) in fields {
        record[offset..][..bytes.len()].copy_from_slice(bytes);
    }
    record
}

impl Description {
    pub fn parity_bytes(&self) -> usize {
        self.parity_start.div_ceil(255 - self.roots) * self.roots * BLOCK
    }

    /// Verified Boot 1's eight blocks.
    pub fn metadata(&self) -> Vec<u8> {
        let Self { algorithm, data, tree_start, .. } = self;
        let (root, salt) = (to_hex(&self.root), to_hex(SALT));
        let table =
            format!("1 /dev/a /dev/a 4096 4096 {data} {tree_start} {algorithm} {root} {salt}");
        let len = (table.len() as u32).to_le_bytes();
        record(8 * BLOCK, &[(0, b"\x01\xb0\x01\xb0"), (264, &len), (268, table.as_bytes())])
    }

    /// Verified Boot 1's last block.
    pub fn fec_footer(&self) -> Vec<u8> {
        let words =
            [0xfecf_ecfe, 0, 60, self.roots, self.parity_bytes(), self.parity_start * BLOCK];
        let header = words.map(|word| (word as u32).to_le_bytes()).concat();
        record(BLOCK, &[(0, &header), (BLOCK - 60, &header)])
    }

    /// One block that follows the parity, with the vbmeta at its start and the footer at its end.
    pub fn avb_footer(&self) -> Vec<u8> {
        let long = |value: usize| (value as u64).to_be_bytes();
        let short = |values: [usize; 3]| values.map(|value| (value as u32).to_be_bytes()).concat();
        let other = record(24, &[(0, &long(3)), (8, &long(8))]);
        let tree = record(
            272,
            &[
                (0, &long(1)),
                (8, &long(256)),
                (20, &long(self.data * BLOCK)),
                (28, &long(self.tree_start * BLOCK)),
                (44, &short([BLOCK, BLOCK, self.roots])),
                (56, &long(self.parity_start * BLOCK)),
                (64, &long(self.parity_bytes())),
                (72, self.algorithm.as_bytes()),
                (104, &short([6, SALT.len(), self.root.len()])),
                (180, &[b"system", SALT, &self.root].concat()),
            ],
        );
        let descriptors = [other, tree].concat();
        record(
            BLOCK,
            &[
                (0, b"AVB0"),
                (12, &long(64)),
                (96, &long(8)),
                (104, &long(descriptors.len())),
                (256 + 64 + 8, &descriptors),
                (BLOCK - 64, b"AVBf"),
                (BLOCK - 44, &long(self.parity_start * BLOCK + self.parity_bytes())),
                (BLOCK - 36, &long(1024)),
            ],
        )
    }
}

/// Two blocks of zeros in each layout. The first is damaged, and the parity is all zeros.
#[cfg(feature = "host")]
pub fn tiny_partitions() -> [Vec<u8>; 2] {
    let digest = |block: &[u8]| super::digest::Algorithm::Sha256.digest(SALT, block)[..32].to_vec();
    let tree = record(BLOCK, &[(0, &digest(&[0; BLOCK]).repeat(2))]);
    let root = digest(&tree);
    let mut about = Description {
        algorithm: "sha256",
        root,
        data: 2,
        tree_start: 2,
        roots: 2,
        parity_start: 3,
    };
    let start = [record(2 * BLOCK, &[(0, b"damage")]), tree].concat();
    let parity = vec![0; about.parity_bytes()];
    let avb = [&start[..], &parity, &about.avb_footer()].concat();
    about.parity_start += 8;
    [avb, [start, about.metadata(), parity, about.fec_footer()].concat()]
}
