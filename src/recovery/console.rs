//! What the user sees: plain lines, so that a serial port will do.

use std::fmt::Display;
use std::io::Write;

/// The bar is printed each time that it passes one of these.
const STEPS: f64 = 10.0;

pub struct Console<'a> {
    screen: &'a mut dyn Write,
    segment_start: f64,
    segment_share: f64,
    steps_shown: u32,
}

impl<'a> Console<'a> {
    pub fn new(screen: &'a mut dyn Write) -> Self {
        Self { screen, segment_start: 0.0, segment_share: 0.0, steps_shown: 0 }
    }

    /// Shows a line and logs it.
    pub fn print(&mut self, line: &str) {
        log::info!("{line}");
        self.show(line);
    }

    pub fn warn(&mut self, problem: impl Display) {
        self.print(&format!("Warning: {problem}"));
    }

    pub fn show(&mut self, line: &str) {
        // The install matters more than its display.
        let _ = writeln!(self.screen, "{line}").and_then(|()| self.screen.flush());
    }

    /// Fills the current segment of the bar, and opens one with that share of the whole.
    pub fn next_segment(&mut self, share: f64) {
        self.set_position(1.0);
        self.segment_start += self.segment_share;
        self.segment_share = share.clamp(0.0, 1.0);
    }

    /// The bar never moves back.
    pub fn set_position(&mut self, in_segment: f64) {
        let whole = self.segment_start + self.segment_share * in_segment.clamp(0.0, 1.0);
        let steps = (whole.min(1.0) * STEPS + 1e-6) as u32;
        if steps > self.steps_shown {
            self.steps_shown = steps;
            self.show(&format!("Progress: {}%", steps * 100 / STEPS as u32));
        }
    }
}
