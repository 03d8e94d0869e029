//! Moving the bar during a long extraction.

use std::io::{self, Write};
use std::ops::Range;

use super::Call;
use super::screen::Screen;

/// Less is over too soon for the bar to be worth moving.
const LONG_EXTRACTION: u64 = 4 << 20;

/// Turns bytes written into movement of the bar.
pub struct Meter {
    stretch: Option<Range<f64>>,
    done: u64,
    total: u64,
}

impl Meter {
    pub fn new(call: &Call<'_, '_>, total: u64) -> Self {
        Self {
            stretch: (total >= LONG_EXTRACTION)
                .then(|| call.session.screen.stretch(call.place.following)),
            done: 0,
            total,
        }
    }
}

pub struct Metered<'m, 's, W> {
    pub output: W,
    pub meter: &'m mut Meter,
    pub screen: &'m mut Screen<'s>,
}

impl<W: Write> Write for Metered<'_, '_, W> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        let count = self.output.write(data)?;
        self.meter.done += count as u64;
        if let Some(stretch) = &self.meter.stretch {
            self.screen.advance(stretch, self.meter.done as f64 / self.meter.total as f64);
        }
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.output.flush()
    }
}
