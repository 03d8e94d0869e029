//! Decoders for compressed streams, with their memory bounded.

use std::io::{self, BufRead, Read};

use brotli_decompressor::{BrotliDecoderParameter, Decompressor};
use bzip2::{Decompress, Status};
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

pub fn bzip2(input: impl BufRead) -> impl Read {
    Bzip2 { input, state: Some(Decompress::new(false)) }
}

/// The crate's own reader goes on after a lack of memory, and then blames the data.
struct Bzip2<R> {
    input: R,
    /// `None` after the end of the stream.
    state: Option<Decompress>,
}

impl<R: BufRead> Read for Bzip2<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while let Some(state) = self.state.as_mut().filter(|_| !buffer.is_empty()) {
            let (taken_before, made_before) = (state.total_in(), state.total_out());
            let has_ended = has_ended(state.decompress(self.input.fill_buf()?, buffer))?;
            let (taken, made) = (state.total_in() - taken_before, state.total_out() - made_before);
            self.input.consume(taken as usize);
            if has_ended {
                self.state = None;
            } else if taken == 0 && made == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            if made > 0 {
                return Ok(made as usize);
            }
        }
        Ok(0)
    }
}

fn has_ended(outcome: Result<Status, bzip2::Error>) -> io::Result<bool> {
    match outcome {
        Ok(Status::MemNeeded) => Err(io::ErrorKind::OutOfMemory.into()),
        Ok(status) => Ok(status == Status::StreamEnd),
        Err(error) => Err(io::Error::new(io::ErrorKind::InvalidData, error)),
    }
}

/// Whether a decoder blames its input, as opposed to passing on a failure to read it.
pub fn is_damage(error: &io::Error) -> bool {
    use io::ErrorKind::{InvalidData, InvalidInput, UnexpectedEof};
    matches!(error.kind(), InvalidData | InvalidInput | UnexpectedEof)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bzip2_stops_at_its_end_and_notices_a_cut() {
        let (text, mut packed) = ("edify ".repeat(5000), Vec::new());
        bzip2::read::BzEncoder::new(text.as_bytes(), Default::default())
            .read_to_end(&mut packed)
            .unwrap();
        let decode =
            |input: &[u8]| io::read_to_string(bzip2(io::BufReader::with_capacity(7, input)));
        assert_eq!(decode(&[&packed[..], b"more"].concat()).unwrap(), text);
        for len in 0..packed.len() {
            assert_eq!(decode(&packed[..len]).unwrap_err().kind(), io::ErrorKind::UnexpectedEof);
        }
    }

    #[test]
    fn a_lack_of_memory_is_no_damage() {
        assert!(!is_damage(&has_ended(Ok(Status::MemNeeded)).unwrap_err()));
        assert!(is_damage(&has_ended(Err(bzip2::Error::Data)).unwrap_err()));
    }
}
