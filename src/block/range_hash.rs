//! The hash that scripts ask for before and after an update.

use std::io;

use super::error::check_end;
use super::view::View;
use super::{BLOCK, Error, RangeSet};
use crate::device::File;
use crate::hash::{Hashing, Sha1};
use crate::parallel::{Tuning, with_read_ahead};
use crate::source::{Window, pour};

pub fn range_sha1(partition: &dyn File, ranges: &RangeSet, tuning: Tuning) -> Result<Sha1, Error> {
    check_end(ranges.end(), partition.size()? / BLOCK)?;
    let (mut blocks, size) =
        (Window::all(View::of_ranges(partition, ranges.ranges())), ranges.bytes());
    let mut hashing = Hashing::new(io::sink());
    with_read_ahead(&mut blocks, size, tuning, |blocks| pour(blocks, size, &mut hashing))?;
    Ok(hashing.finish())
}
