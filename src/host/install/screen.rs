//! Recovery's end of the pipe: its messages and its progress bar.

use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;

use anyhow::Result;
use indicatif::ProgressBar;

use super::report::Report;
use crate::device::virtual_device::{Event, VirtualDevice};
use crate::host::{output, progress};
use crate::pipe::{Command, Dialect};
use crate::text;

const STEPS: f64 = 1000.0;

/// Lasts for one run of the script.
pub struct Screen<'a> {
    device: &'a VirtualDevice,
    report: &'a mut Report,
    is_shown: bool,
    dialect: Dialect,
    bar: ProgressBar,
    /// Where the current segment of the bar starts, and its share.
    segment: (f64, f64),
    command: Vec<u8>,
    message: Vec<u8>,
    /// A failure to print. It is kept for later, so that it does not disturb the install.
    printed: Result<()>,
}

impl<'a> Screen<'a> {
    pub fn new(
        device: &'a VirtualDevice,
        report: &'a mut Report,
        is_shown: bool,
        dialect: Dialect,
    ) -> Self {
        let bar = progress::percent("Installing", STEPS as u64);
        let (segment, command, message) = Default::default();
        Self { device, report, is_shown, dialect, bar, segment, command, message, printed: Ok(()) }
    }

    pub fn finish(mut self) -> Result<()> {
        self.take_events();
        self.printed
    }

    fn obey(&mut self, line: &[u8]) {
        self.take_events();
        self.report.pipe.push(text::show(line).into());
        match Command::parse(line) {
            Some(Command::Print(piece)) => {
                self.message.extend(piece);
                if self.dialect.adds_newline || piece.is_empty() {
                    let message = text::show(&std::mem::take(&mut self.message)).into_owned();
                    self.show(&message);
                    self.report.messages.push(message);
                }
            }
            Some(Command::Progress { share, .. }) => {
                self.segment = (self.segment.0 + self.segment.1, share);
                self.move_bar(0.0);
            }
            Some(Command::SetProgress(position)) => self.move_bar(position),
            Some(Command::WipeCache) => self.report.wipe_cache = self.dialect.knows_wipe_cache,
            Some(Command::RetryUpdate) => {
                self.report.not_simulated(
                    "the updater asked recovery to try again; it was not run again".into(),
                );
            }
            Some(Command::Firmware { kind, file }) => self.report.not_simulated(format!(
                "there is no bootloader to take the {} image {}",
                text::show(kind),
                text::show(file)
            )),
            _ => {}
        }
    }

    fn move_bar(&self, position: f64) {
        let done = (self.segment.0 + self.segment.1 * position.clamp(0.0, 1.0)).clamp(0.0, 1.0);
        self.bar.set_position(self.bar.position().max((done * STEPS) as u64));
    }

    fn take_events(&mut self) {
        for event in self.device.take_events() {
            match event {
                Event::Program(words) => {
                    let words: Vec<String> =
                        words.iter().map(|word| text::show(word.as_bytes()).into()).collect();
                    let quoted = |word: &String| {
                        if word.is_empty() || word.contains(char::is_whitespace) {
                            format!("{word:?}")
                        } else {
                            word.clone()
                        }
                    };
                    self.show(&format!(
                        "[not run: {}]",
                        words.iter().map(quoted).collect::<Vec<_>>().join(" ")
                    ));
                    self.report.programs.push(words);
                }
                Event::Reboot(target) => {
                    let target = text::show(&target).into_owned();
                    self.show(&format!(
                        "[reboot into {}]",
                        if target.is_empty() { "boot" } else { &target }
                    ));
                    self.report.reboots.push(target);
                }
                other => self.report.note(other),
            }
        }
    }

    fn show(&mut self, line: &str) {
        if self.is_shown && self.printed.is_ok() {
            self.printed = self.bar.suspend(|| output::line(output::printable(line)));
        }
    }
}

impl Write for Screen<'_> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        for piece in data.split_inclusive(|&byte| byte == b'\n') {
            self.command.extend(piece);
            if self.command.pop_if(|byte| *byte == b'\n').is_some() {
                let line = std::mem::take(&mut self.command);
                self.obey(&line);
            }
        }
        Ok(data.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
