//! The updater's end. No text that passes through here can become a command.

use std::io::Write;

use super::Dialect;
use crate::text;

/// Old recoveries show this much of one command, and join the pieces again.
const OLD_PIECE: usize = 255;
/// With `ui_print ` and the LF, this fills recovery's line buffer.
const NEW_PIECE: usize = 1013;

pub struct Pipe<'a> {
    /// `None` once a write has failed. The install matters more than its display.
    output: Option<&'a mut (dyn Write + Send)>,
    pub dialect: Dialect,
}

impl<'a> Pipe<'a> {
    pub fn new(output: &'a mut (dyn Write + Send), dialect: Dialect) -> Self {
        Self { output: Some(output), dialect }
    }

    /// Shows each line that is not empty, or one blank line if there is none.
    pub fn print(&mut self, message: &[u8]) {
        let mut lines =
            message.split(|&byte| byte == b'\n').filter(|line| !line.is_empty()).peekable();
        if lines.peek().is_none() {
            self.send(&[b"ui_print"]);
        }
        for line in lines {
            log::info!("{}", text::show(line));
            for piece in
                text::pieces(line, if self.dialect.adds_newline { NEW_PIECE } else { OLD_PIECE })
            {
                self.send(&[b"ui_print", piece]);
            }
            if !self.dialect.adds_newline {
                self.send(&[b"ui_print"]);
            }
        }
    }

    pub fn progress(&mut self, share: f64, seconds: i32) {
        self.send(&[b"progress", fraction(share).as_bytes(), seconds.to_string().as_bytes()]);
    }

    pub fn set_progress(&mut self, position: f64) {
        self.send(&[b"set_progress", fraction(position).as_bytes()]);
    }

    pub fn wipe_cache(&mut self) {
        self.send(&[b"wipe_cache"]);
    }

    pub fn enable_reboot(&mut self) {
        if self.dialect.knows_enable_reboot {
            self.send(&[b"enable_reboot"]);
        }
    }

    pub fn firmware(&mut self, kind: &[u8], file: &[u8]) {
        self.send(&[b"firmware", kind, file]);
    }

    /// Adds a line to recovery's `last_install`.
    pub fn record(&mut self, line: &str) {
        if self.dialect.knows_log {
            self.send(&[b"log", line.as_bytes()]);
        }
    }

    pub fn retry_update(&mut self) {
        if self.dialect.knows_log {
            self.send(&[b"retry_update"]);
        }
    }

    fn send(&mut self, fields: &[&[u8]]) {
        let mut line = fields.join(&b' ');
        line.truncate("ui_print ".len() + NEW_PIECE);
        line.iter_mut().filter(|byte| matches!(byte, b'\n' | 0)).for_each(|byte| *byte = b'?');
        line.push(b'\n');
        if let Some(output) = &mut self.output
            && let Err(error) = output.write_all(&line).and_then(|()| output.flush())
        {
            log::warn!("recovery no longer listens ({error}); the install goes on");
            self.output = None;
        }
    }
}

/// Six decimals, without the size of the standard library's float printing.
fn fraction(value: f64) -> String {
    let millionths = (value.abs() * 1e6 + 0.5) as u64;
    let sign = if value < 0.0 { "-" } else { "" };
    format!("{sign}{}.{:06}", millionths / 1_000_000, millionths % 1_000_000)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sent(program: &str, talk: impl FnOnce(&mut Pipe<'_>)) -> String {
        let mut output = Vec::new();
        talk(&mut Pipe::new(&mut output, Dialect::detect(program.as_ref(), 3, true, None)));
        String::from_utf8(output).unwrap()
    }

    #[test]
    fn old_recoveries_get_short_pieces_and_line_ends() {
        let long = "\u{e9}".repeat(128);
        let expected =
            format!("ui_print {}\nui_print \u{e9}\nui_print\nui_print b\nui_print\n", &long[..254]);
        assert_eq!(
            sent("/tmp/update_binary", |pipe| pipe.print(format!("{long}\n\nb").as_bytes())),
            expected
        );
    }

    #[test]
    fn text_never_starts_a_command() {
        let lines = sent("/tmp/update-binary", |pipe| {
            pipe.print(format!("{}wipe_cache\0", "x".repeat(1013)).as_bytes());
            pipe.firmware(b"radio\nwipe_cache", &[b'y'; 2000]);
            pipe.record("a\nwipe_cache");
        });
        let words: Vec<_> = lines.lines().map(|line| line.split(' ').next().unwrap()).collect();
        assert_eq!(words, ["ui_print", "ui_print", "firmware", "log"]);
        assert!(lines.lines().all(|line| line.len() < 1023 && !line.contains('\0')));
    }
}
