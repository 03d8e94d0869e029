//! Where `log` goes: Android's log on Android targets, and standard error elsewhere.

#[cfg(target_os = "android")]
pub fn start() {
    let config = android_logger::Config::default().with_tag("update-binary");
    android_logger::init_once(config.with_max_level(log::LevelFilter::Info));
}

#[cfg(not(target_os = "android"))]
pub use standard_error::start;

#[cfg(not(target_os = "android"))]
mod standard_error {
    use std::io::Write;

    use log::{Level, LevelFilter, Log, Metadata, Record};

    use crate::text;

    /// With its prefix, this fits the line buffer of whatever reads it.
    const LONGEST: usize = 1000;

    struct Logger;

    pub fn start() {
        // A vendor's `main` may have set a logger of its own.
        if log::set_logger(&Logger).is_ok() {
            log::set_max_level(LevelFilter::Info);
        }
    }

    /// AROMA joins our log to the command pipe, so every line gets a start that no command has.
    fn lines(prefix: &str, message: &str) -> Vec<u8> {
        let pieces = message.split('\n').flat_map(|line| text::pieces(line.as_bytes(), LONGEST));
        pieces
            .flat_map(|piece| [prefix.as_bytes(), b": ", piece, b"\n"])
            .flatten()
            .copied()
            .collect()
    }

    impl Log for Logger {
        fn enabled(&self, _: &Metadata<'_>) -> bool {
            true
        }

        fn log(&self, record: &Record<'_>) {
            let prefix = match (record.target(), record.level()) {
                ("minzip", _) => "minzip",
                (_, Level::Error) => "E",
                (_, Level::Warn) => "W",
                _ => "I",
            };
            // A log that cannot be written must not stop an install.
            std::io::stderr().write_all(&lines(prefix, &record.args().to_string())).ok();
        }

        fn flush(&self) {}
    }

    #[test]
    fn no_line_looks_like_a_command() {
        let long = "x".repeat(LONGEST);
        let logged = lines("I", &format!("a\nwipe_cache\n{long}retry_update"));
        assert_eq!(
            text::show(&logged),
            format!("I: a\nI: wipe_cache\nI: {long}\nI: retry_update\n")
        );
    }
}
