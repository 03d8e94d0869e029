//! Which recovery started us, and so what it understands.

use std::ffi::OsStr;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dialect {
    /// It ends the line after each `ui_print` by itself.
    pub adds_newline: bool,
    /// It knows `log` and `retry_update`.
    pub knows_log: bool,
    pub knows_enable_reboot: bool,
    pub knows_wipe_cache: bool,
}

impl Dialect {
    /// Our own recovery sets this variable, since it knows every command on a system of any age.
    pub const OUR_RECOVERY: &str = "EDIFY_RECOVERY";
    pub const COMPLETE: Self = Self {
        adds_newline: true,
        knows_log: true,
        knows_enable_reboot: true,
        knows_wipe_cache: true,
    };

    /// From the updater's command line and the recovery's `ro.build.version.sdk`.
    pub fn detect(program: &OsStr, api: u8, retry: bool, sdk: Option<u32>) -> Self {
        let twrp = program == "/tmp/updater";
        let at_least = |level| sdk.is_some_and(|sdk| sdk >= level);
        let below = |level| sdk.is_some_and(|sdk| sdk < level);
        Self {
            adds_newline: program == "/tmp/update-binary" || (!twrp && at_least(26)),
            knows_log: !twrp && (retry || at_least(24)),
            knows_enable_reboot: !twrp && !below(21),
            // API 2 is ClockworkMod, or stock from before the command existed.
            knows_wipe_cache: twrp || program == "/tmp/update-binary" || (api >= 3 && !below(16)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn flags(program: &str, api: u8, retry: bool, sdk: Option<u32>) -> [bool; 4] {
        let dialect = Dialect::detect(program.as_ref(), api, retry, sdk);
        [
            dialect.adds_newline,
            dialect.knows_log,
            dialect.knows_enable_reboot,
            dialect.knows_wipe_cache,
        ]
    }

    #[test]
    fn each_recovery_gets_only_what_it_knows() {
        assert_eq!(flags("/tmp/update_binary", 3, false, Some(10)), [false; 4]);
        assert_eq!(flags("/tmp/update_binary", 2, false, Some(19)), [false; 4]);
        assert_eq!(flags("/tmp/update_binary", 3, true, None), [false, true, true, true]);
        assert_eq!(flags("/tmp/update_binary", 3, false, Some(26)), [true; 4]);
        assert_eq!(flags("/tmp/updater", 3, false, Some(30)), [false, false, false, true]);
    }
}
