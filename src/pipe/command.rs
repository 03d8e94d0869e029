//! Recovery's end: what one line asks for.

use crate::text;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Command<'a> {
    /// Empty for a bare `ui_print`, which ends the line on old recoveries.
    Print(&'a [u8]),
    /// Opens the next segment of the bar.
    Progress {
        share: f64,
        seconds: f64,
    },
    /// A position inside the current segment.
    SetProgress(f64),
    WipeCache,
    ClearDisplay,
    EnableReboot,
    RetryUpdate,
    Log(&'a [u8]),
    Firmware {
        kind: &'a [u8],
        file: &'a [u8],
    },
    /// An unknown word, or a known one with malformed fields.
    Unknown(&'a [u8]),
}

impl<'a> Command<'a> {
    /// `None` for an empty line. A final LF is optional.
    pub fn parse(line: &'a [u8]) -> Option<Self> {
        let line = line.strip_suffix(b"\n").unwrap_or(line).trim_ascii_start();
        let (word, rest) = text::split_once(line, b' ').unwrap_or((line, b""));
        let numbers = || {
            let finite = |word| text::decimal(word).filter(|number: &f64| number.is_finite());
            text::words(rest).map(finite).collect::<Option<Vec<f64>>>()
        };
        let known = match word.trim_ascii_end() {
            b"" => return None,
            b"ui_print" => Some(Self::Print(rest)),
            b"progress" => match numbers().as_deref() {
                Some(&[share, seconds]) => Some(Self::Progress { share, seconds }),
                _ => None,
            },
            b"set_progress" => match numbers().as_deref() {
                Some(&[position]) => Some(Self::SetProgress(position)),
                _ => None,
            },
            b"wipe_cache" => Some(Self::WipeCache),
            b"clear_display" => Some(Self::ClearDisplay),
            b"enable_reboot" => Some(Self::EnableReboot),
            b"retry_update" => Some(Self::RetryUpdate),
            b"log" => Some(Self::Log(rest)),
            b"firmware" => {
                text::split_once(rest, b' ').map(|(kind, file)| Self::Firmware { kind, file })
            }
            _ => None,
        };
        Some(known.unwrap_or(Self::Unknown(line)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_become_commands() {
        assert_eq!(Command::parse(b"ui_print  a b\n"), Some(Command::Print(b" a b")));
        assert_eq!(
            Command::parse(b"progress 0.5 10"),
            Some(Command::Progress { share: 0.5, seconds: 10.0 })
        );
        assert_eq!(
            Command::parse(b"set_progress nan"),
            Some(Command::Unknown(b"set_progress nan"))
        );
        assert_eq!(Command::parse(b"\n"), None);
    }
}
