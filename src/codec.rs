//! Decoders for compressed streams, with their memory bounded.

use std::io::{self, BufRead, Read};

const BROTLI_INPUT: usize = 64 << 10;
/// The 64 MiB dictionary of `xz -9`, and the decoder's own state.
const XZ_MEMORY_KIB: u32 = 66 << 10;

pub fn brotli(mut input: impl BufRead) -> io::Result<impl Read> {
    // This header asks for a window of up to 1 GiB, which standard brotli does not have.
    if input.fill_buf()?.first().is_some_and(|byte| byte & 0x7f == 0x11) {
        return Err(io::Error::new(
            io::ErrorKind::InvalidData,
            "large-window brotli is not supported",
        ));
    }
    Ok(brotli_decompressor::Decompressor::new(input, BROTLI_INPUT))
}

pub fn xz(input: impl BufRead) -> impl Read {
    lzma_rust2::XzReader::new_mem_limit(input, false, XZ_MEMORY_KIB)
}

/// Whether a decoder blames its input, as opposed to passing on a failure to read it.
pub fn is_damage(error: &io::Error) -> bool {
    use io::ErrorKind::{InvalidData, InvalidInput, UnexpectedEof};
    matches!(error.kind(), InvalidData | InvalidInput | UnexpectedEof)
}
