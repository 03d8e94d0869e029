//! Seeded random contents.

use std::io::Write;

use fastrand::Rng;

use crate::support::samples::BLOCK;

/// The seeds of a property test; `EDIFY_PACK_SEEDS` asks for more than the usual number.
pub fn seeds(usual: u64) -> impl Iterator<Item = u64> {
    let count = std::env::var("EDIFY_PACK_SEEDS").map_or(usual, |count| count.parse().unwrap());
    // Shown only when the test fails.
    (0..count).inspect(|seed| println!("seed {seed}"))
}

pub fn noise(random: &mut Rng, size: usize) -> Vec<u8> {
    let mut data = vec![0; size];
    random.fill(&mut data);
    data
}

pub fn prose(random: &mut Rng, size: usize) -> Vec<u8> {
    std::iter::repeat_with(|| format!("{} ", random.u16(..3000)))
        .flat_map(String::into_bytes)
        .take(size)
        .collect()
}

pub fn edited(random: &mut Rng, data: &[u8]) -> Vec<u8> {
    let mut data = data.to_vec();
    for _ in 0..random.usize(1..4) {
        let (start, size) = (random.usize(..=data.len()), random.usize(1..60));
        data.splice(start..data.len().min(start + random.usize(..60)), noise(random, size));
    }
    data
}

/// By classic zlib, since only its streams can be patched inflated.
pub fn gzip(data: &[u8]) -> Vec<u8> {
    let mut packed = vec![0; data.len() + data.len() / 100 + 64];
    let mut size = packed.len() as libz_sys::uLongf;
    #[allow(unsafe_code)]
    // SAFETY: both buffers have the stated lengths.
    let status = unsafe {
        libz_sys::compress(packed.as_mut_ptr(), &mut size, data.as_ptr(), data.len() as _)
    };
    assert_eq!(status, libz_sys::Z_OK);
    let mut file = b"\x1f\x8b\x08\0\0\0\0\0\0\x03".to_vec();
    file.write_all(&packed[2..size as usize - 4]).unwrap();
    file.extend([crc32fast::hash(data), data.len() as u32].map(u32::to_le_bytes).as_flattened());
    file
}

/// Android's sparse format: `None` is a block whose content does not matter.
pub fn sparse(blocks: &[Option<&[u8]>]) -> Vec<u8> {
    let count = blocks.len() as u32;
    let header = [0xed26_ff3a, 1, 28 | 12 << 16, BLOCK as u32, count, count, 0];
    let mut image = header.map(u32::to_le_bytes).concat();
    for block in blocks {
        let (kind, body) = match block {
            None => (0xcac3, &[][..]),
            Some(data) if data[4..] == data[..BLOCK - 4] => (0xcac2, &data[..4]),
            Some(data) => (0xcac1, *data),
        };
        image.extend([kind, 1, 12 + body.len() as u32].map(u32::to_le_bytes).as_flattened());
        image.extend(body);
    }
    image
}
