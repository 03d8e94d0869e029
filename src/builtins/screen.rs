//! Messages, the progress bar, and requests to recovery.

use std::ops::Range;

use super::numbers::{self, Base};
use super::table::{Row, always, since, stock};
use super::{Call, Outcome, Value};
use crate::edify::Link;
use crate::pipe::Pipe;
use crate::text;

pub const ROWS: &[Row] = &[
    Row::reading(
        "ui_print",
        &[always("[text...]")],
        ui_print,
        "Joins its arguments, shows them and gives them.",
    ),
    Row::reading(
        "show_progress",
        &[always("share, seconds")],
        show_progress,
        "Opens the next segment of the bar. With seconds above 0 it fills by itself.",
    ),
    Row::reading(
        "set_progress",
        &[always("position")],
        set_progress,
        "Moves the bar inside its segment, from 0 to 1.",
    ),
    Row::reading(
        "wipe_cache",
        &[since("", 41)],
        wipe_cache,
        "Asks recovery to format /cache after a successful install.",
    ),
    Row::reading(
        "enable_reboot",
        &[since("", 50)],
        enable_reboot,
        "Lets the user reboot by key during the install.",
    ),
    Row::reading(
        "write_firmware_image",
        &[stock("file, type", 16, 21)],
        write_firmware_image,
        "Asks recovery to hand a radio or bootloader image to the bootloader. Gives the type.",
    ),
];

/// A move of the bar smaller than this cannot be seen.
const VISIBLE: f64 = 0.005;
/// How many statements to search for the script's next word on the bar.
const SEARCHED: usize = 200;

pub struct Screen<'s> {
    pub pipe: Pipe<'s>,
    /// Inside the current segment.
    position: f64,
    /// What `stdout` has written of a line.
    unfinished: Vec<u8>,
}

impl<'s> Screen<'s> {
    pub fn new(pipe: Pipe<'s>) -> Self {
        Self { pipe, position: 0.0, unfinished: Vec::new() }
    }

    /// The part of the segment that long work may fill: up to where the script moves the bar next.
    pub fn stretch(&self, following: &[Link]) -> Range<f64> {
        let calls = following.iter().take(SEARCHED).flat_map(|link| link.operand.calls());
        let mut moves =
            calls.filter(|call| matches!(&*call.name, b"set_progress" | b"show_progress"));
        let next = moves
            .next()
            .filter(|call| *call.name == *b"set_progress")
            .and_then(|call| call.arguments.first()?.literal());
        self.position..next.map_or(1.0, numbers::fraction)
    }

    /// Moves the bar to `done` of the way through `stretch`, if that can be seen.
    pub fn advance(&mut self, stretch: &Range<f64>, done: f64) {
        let position = stretch.start + (stretch.end - stretch.start) * done;
        if position >= self.position + VISIBLE || (done >= 1.0 && position > self.position) {
            self.position = position;
            self.pipe.set_progress(position);
        }
    }

    /// Whole lines go through the logger, so that none can look like a command.
    pub fn log(&mut self, output: &[u8]) {
        for piece in output.split_inclusive(|&byte| byte == b'\n') {
            self.unfinished.extend_from_slice(piece);
            if piece.ends_with(b"\n") {
                self.flush();
            }
        }
    }

    fn flush(&mut self) {
        if !self.unfinished.is_empty() {
            log::info!("{}", text::show(std::mem::take(&mut self.unfinished).trim_ascii_end()));
        }
    }

    pub fn finish(mut self) -> Pipe<'s> {
        self.flush();
        self.pipe
    }
}

fn ui_print(call: &mut Call<'_, '_>) -> Outcome {
    let message = call.texts(0)?.concat();
    call.session.screen.pipe.print(&message);
    Ok(Value::Text(message))
}

fn show_progress(call: &mut Call<'_, '_>) -> Outcome {
    let (share, seconds) = (call.text(0)?, call.text(1)?);
    let screen = &mut call.session.screen;
    screen.pipe.progress(
        numbers::fraction(&share),
        numbers::leading(&seconds, Base::Decimal).unwrap_or(0),
    );
    screen.position = 0.0;
    Ok(Value::Text(share))
}

fn set_progress(call: &mut Call<'_, '_>) -> Outcome {
    let written = call.text(0)?;
    let (screen, position) = (&mut call.session.screen, numbers::fraction(&written));
    screen.pipe.set_progress(position);
    screen.position = screen.position.max(position);
    Ok(Value::Text(written))
}

fn wipe_cache(call: &mut Call<'_, '_>) -> Outcome {
    // Sent even so, since a custom recovery can know more than it seems to.
    call.session.screen.pipe.wipe_cache();
    if !call.session.screen.pipe.dialect.knows_wipe_cache {
        call.warn("this recovery is too old to wipe /cache; do so from its menu".into());
    }
    Ok(Value::truth(true))
}

fn enable_reboot(call: &mut Call<'_, '_>) -> Outcome {
    call.session.screen.pipe.enable_reboot();
    Ok(Value::truth(true))
}

fn write_firmware_image(call: &mut Call<'_, '_>) -> Outcome {
    let (file, kind) = (call.filled(0)?, call.filled(1)?);
    call.session.screen.pipe.firmware(&kind, &file);
    Ok(Value::Text(kind))
}
