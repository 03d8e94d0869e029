//! Classic zlib's deflate. Imgdiff needs its exact bytes, which no Rust compressor gives.

#![allow(unsafe_code)]

use std::ffi::{c_int, c_void};
use std::io::{self, Write};
use std::mem::MaybeUninit;
use std::ptr;

use libz_sys::{self as zlib, uInt};

/// The arguments of `deflateInit2`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Parameters {
    pub level: i32,
    pub method: i32,
    pub window_bits: i32,
    pub memory_level: i32,
    pub strategy: i32,
}

/// Compresses what is written to it as one stream; [`Deflater::finish`] ends it.
pub struct Deflater<W> {
    /// Boxed because zlib keeps its address.
    stream: Box<zlib::z_stream>,
    buffer: Vec<u8>,
    output: W,
}

/// zlib's memory comes from Rust's allocator, which is quicker, and stays here until the stream ends.
type Blocks = Vec<Vec<MaybeUninit<u64>>>;

unsafe extern "C" fn allocate(blocks: *mut c_void, items: uInt, size: uInt) -> *mut c_void {
    let words = (u64::from(items) * u64::from(size)).div_ceil(8);
    let mut block = Vec::new();
    if !usize::try_from(words).is_ok_and(|words| block.try_reserve_exact(words).is_ok()) {
        return ptr::null_mut();
    }
    let address = block.as_mut_ptr();
    // SAFETY: this is the stream's `opaque`, which only zlib's calls use while the stream lives.
    unsafe { (*blocks.cast::<Blocks>()).push(block) };
    address.cast()
}

extern "C" fn release(_: *mut c_void, _: *mut c_void) {}

impl<W: Write> Deflater<W> {
    pub fn new(output: W, parameters: Parameters) -> io::Result<Self> {
        let stream = Box::new(zlib::z_stream {
            next_in: ptr::null_mut(),
            avail_in: 0,
            total_in: 0,
            next_out: ptr::null_mut(),
            avail_out: 0,
            total_out: 0,
            msg: ptr::null_mut(),
            state: ptr::null_mut(),
            zalloc: allocate,
            zfree: release,
            opaque: Box::into_raw(Box::<Blocks>::default()).cast(),
            data_type: 0,
            adler: 0,
            reserved: 0,
        });
        let mut deflater = Self { stream, buffer: vec![0; 32 << 10], output };
        let Parameters { level, method, window_bits, memory_level, strategy } = parameters;
        // SAFETY: the stream is initialised and stays in place; zlib checks the parameters.
        let status = unsafe {
            zlib::deflateInit2_(
                &mut *deflater.stream,
                level,
                method,
                window_bits,
                memory_level,
                strategy,
                zlib::zlibVersion(),
                size_of::<zlib::z_stream>() as c_int,
            )
        };
        match status {
            zlib::Z_OK => Ok(deflater),
            zlib::Z_MEM_ERROR => Err(io::ErrorKind::OutOfMemory.into()),
            _ => Err(io::Error::new(
                io::ErrorKind::InvalidInput,
                format!(
                    "zlib refuses level {level}, method {method}, window bits {window_bits}, \
                     memory level {memory_level}, strategy {strategy}"
                ),
            )),
        }
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.compress(&[], zlib::Z_FINISH)
    }

    fn compress(&mut self, input: &[u8], flush: c_int) -> io::Result<()> {
        self.stream.next_in = input.as_ptr().cast_mut();
        self.stream.avail_in = input.len() as uInt;
        loop {
            self.stream.next_out = self.buffer.as_mut_ptr();
            self.stream.avail_out = self.buffer.len() as uInt;
            // SAFETY: both buffers are live for the stated lengths, and zlib only reads the input.
            let status = unsafe { zlib::deflate(&mut *self.stream, flush) };
            if status == zlib::Z_STREAM_ERROR {
                return Err(io::Error::other("zlib's state is inconsistent"));
            }
            let unused = self.stream.avail_out as usize;
            self.output.write_all(&self.buffer[..self.buffer.len() - unused])?;
            if unused > 0 || status == zlib::Z_STREAM_END {
                return Ok(());
            }
        }
    }
}

impl<W: Write> Write for Deflater<W> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        let count = data.len().min(1 << 30);
        self.compress(&data[..count], zlib::Z_NO_FLUSH)?;
        Ok(count)
    }

    /// Does nothing, since a flush would change the compressed bytes.
    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl<W> Drop for Deflater<W> {
    fn drop(&mut self) {
        // SAFETY: zlib ignores a stream that it refused to start. `opaque` is the box that `new` made.
        unsafe {
            zlib::deflateEnd(&mut *self.stream);
            drop(Box::from_raw(self.stream.opaque.cast::<Blocks>()));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::hash::Sha1;

    /// The hashes are those of Python's `zlib` module on zlib 1.2.13.
    #[test]
    fn output_is_that_of_classic_zlib() {
        let text: String = (0..60_000u64).map(|n| format!("{} ", n * n % 9973 % 701)).collect();
        for (level, expected) in [
            (6, "ef241b8bb73037800db747125e96c45b3ba63d5e"),
            (9, "0e16a4dd7fdc2c3a321eb7e1c87beab27dbbc0e8"),
        ] {
            let mut packed = Vec::new();
            let parameters =
                Parameters { level, method: 8, window_bits: -15, memory_level: 8, strategy: 0 };
            let mut deflater = Deflater::new(&mut packed, parameters).unwrap();
            text.as_bytes().chunks(1000).for_each(|piece| deflater.write_all(piece).unwrap());
            deflater.finish().unwrap();
            assert_eq!(Sha1::of(&packed).to_string(), expected);
        }
    }
}
