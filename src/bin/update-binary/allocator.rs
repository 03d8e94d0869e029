//! The system's allocator, with a few blocks of middling size kept for their next use.
//!
//! Each file and patch needs fresh decoders. musl unmaps their memory at once, and faulting it in
//! again takes a sixth of an install's CPU time. dlmalloc avoids that too, but doubles the memory.

#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::ptr;
use std::sync::atomic::{AtomicPtr, Ordering};

/// Blocks of more than half of this are rounded up to a power of two.
const SMALLEST: usize = 16 << 10;
const SIZES: usize = 6;
const KEPT_PER_SIZE: usize = 8;
const ALIGNMENT: usize = 64;

type Shelf = [AtomicPtr<u8>; KEPT_PER_SIZE];

pub struct Recycling([Shelf; SIZES]);

impl Recycling {
    pub const fn new() -> Self {
        Self([const { [const { AtomicPtr::new(ptr::null_mut()) }; KEPT_PER_SIZE] }; SIZES])
    }

    /// Where blocks for `layout` are kept, and the layout that they really have.
    fn shelf(&self, layout: Layout) -> Option<(&[AtomicPtr<u8>], Layout)> {
        let size = layout.size().checked_next_power_of_two()?;
        let shelf = self.0.get((size / SMALLEST).checked_ilog2()? as usize)?;
        let real = Layout::from_size_align(size, ALIGNMENT).ok()?;
        (layout.align() <= ALIGNMENT).then_some((shelf, real))
    }
}

// SAFETY: every block comes from `System` and goes back to it with the same layout, which `shelf`
// derives from the caller's. An atomic swap hands a kept block to one taker only.
unsafe impl GlobalAlloc for Recycling {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let (shelf, real) = self.shelf(layout).unwrap_or((&[], layout));
        let mut kept = shelf.iter().map(|place| place.swap(ptr::null_mut(), Ordering::Acquire));
        // SAFETY: the size is at least the caller's, so not 0.
        kept.find(|block| !block.is_null()).unwrap_or_else(|| unsafe { System.alloc(real) })
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        let (shelf, real) = self.shelf(layout).unwrap_or((&[], layout));
        let keep = |place: &AtomicPtr<u8>| {
            place.compare_exchange(ptr::null_mut(), block, Ordering::Release, Ordering::Relaxed)
        };
        if !shelf.iter().any(|place| keep(place).is_ok()) {
            // SAFETY: `alloc` asked for it with this layout.
            unsafe { System.dealloc(block, real) }
        }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's terms are passed on, and a block has the size that was asked for.
        unsafe {
            if self.shelf(layout).is_none() {
                // Large blocks are zero already, and take no memory until they are touched.
                return System.alloc_zeroed(layout);
            }
            let block = self.alloc(layout);
            if !block.is_null() {
                block.write_bytes(0, layout.size());
            }
            block
        }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller promises that the new layout is valid. The two blocks are distinct.
        unsafe {
            let wanted = Layout::from_size_align_unchecked(size, layout.align());
            if self.shelf(layout).is_none() && self.shelf(wanted).is_none() {
                return System.realloc(block, layout, size);
            }
            let moved = self.alloc(wanted);
            if !moved.is_null() {
                moved.copy_from_nonoverlapping(block, size.min(layout.size()));
                self.dealloc(block, layout);
            }
            moved
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_freed_block_comes_back_for_a_like_size() {
        let allocator = Recycling::new();
        let [first, second] = [40_000, 65_536].map(|size| Layout::array::<u8>(size).unwrap());
        // SAFETY: each block is used within its layout, and freed once.
        unsafe {
            let block = allocator.alloc(first);
            block.write_bytes(7, first.size());
            allocator.dealloc(block, first);
            let again = allocator.alloc_zeroed(second);
            assert_eq!(again, block);
            assert_eq!(std::slice::from_raw_parts(again, second.size()), vec![0; second.size()]);
        }
    }

    /// The tests run on this allocator too.
    #[test]
    fn content_survives_growing_and_shrinking_through_every_size() {
        let pattern: Vec<u8> = (0..=250).cycle().take(3 << 20).collect();
        let mut bytes = Vec::<u8>::new();
        let sizes = (10..=21).flat_map(|power| [1 << power, (1 << power) + 1]);
        for size in sizes.clone().chain(sizes.rev()) {
            bytes.truncate(size);
            bytes.extend(&pattern[bytes.len()..size]);
            bytes.shrink_to_fit();
            assert!(bytes == pattern[..size], "{size}");
        }
    }
}
