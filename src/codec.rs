//! Decoders for compressed streams, with their memory bounded.

use std::io::{self, Read};

use brotli_decompressor::{BrotliDecoderParameter, Decompressor};
use lzma_rust2::XzReader;

const BROTLI_INPUT: usize = 64 << 10;
/// The 64 MiB dictionary of `xz -9`, and the decoder's own state.
const XZ_MEMORY_KIB: u32 = 66 << 10;

pub fn brotli<R: Read>(input: R) -> Decompressor<R> {
    let mut decoder = Decompressor::new(input, BROTLI_INPUT);
    // That extension lets a header ask for 1 GiB; standard brotli stops at 16 MiB.
    decoder.set_parameter(BrotliDecoderParameter::BROTLI_DECODER_PARAM_LARGE_WINDOW, 0);
    decoder
}

pub fn xz<R: Read>(input: R) -> XzReader<R> {
    XzReader::new_mem_limit(input, false, XZ_MEMORY_KIB)
}

/// Whether a decoder blames its input, as opposed to passing on a failure to read it.
pub fn is_damage(error: &io::Error) -> bool {
    use io::ErrorKind::{InvalidData, InvalidInput, UnexpectedEof};
    matches!(error.kind(), InvalidData | InvalidInput | UnexpectedEof)
}
