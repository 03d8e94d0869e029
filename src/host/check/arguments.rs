//! Constant arguments that cannot mean what their author meant.

use super::checker::Checker;
use super::findings::{Finding, Severity};
use crate::block::RangeSet;
use crate::builtins::numbers::{self, Base};
use crate::hash::Sha1;
use crate::host::reading::script::{Runs, Site};
use crate::text;

const FORMATS: [&[u8]; 4] = [b"ext4", b"f2fs", b"ext2", b"ext3"];
const MODE_KEYS: [&[u8]; 3] = [b"mode", b"fmode", b"dmode"];
const OTHER_KEYS: [&[u8]; 4] = [b"uid", b"gid", b"selabel", b"capabilities"];
/// Generators round each share.
const FULL_BAR: f64 = 1.001;

impl Checker<'_> {
    /// The call has an allowed number of arguments.
    pub(super) fn check_arguments(&mut self, site: &Site<'_>) {
        let count = site.arguments().len();
        self.check_wildcards(site);
        match site.name() {
            "set_perm" => self.check_permissions(site, 3),
            "set_perm_recursive" => self.check_permissions(site, 4),
            "set_metadata" | "set_metadata_recursive" => self.check_metadata(site),
            "mount" => self.check_mount(site),
            "format" => self.check_format(site),
            "is_mounted" | "unmount" | "rename" | "write_raw_image" | "write_firmware_image" => {
                self.check_not_empty(site, 0..count);
            }
            "run_program" => self.check_program(site),
            "show_progress" => self.check_progress(site),
            "range_sha1" | "block_image_recover" => self.check_ranges(site),
            "sha1_check" | "apply_patch_check" => self.check_hashes(site, 1..count),
            "apply_patch" => self.check_hashes(site, [2].into_iter().chain((4..count).step_by(2))),
            _ => {}
        }
    }

    fn check_wildcards(&mut self, site: &Site<'_>) {
        let count = site.arguments().len();
        let paths = match site.name() {
            "delete" | "delete_recursive" | "rename" => 0..count,
            // In an entry's name, a star is either really there or reported as missing.
            "symlink" | "package_extract_dir" | "package_extract_file" => 1..count,
            "set_perm" => 3..count,
            "set_perm_recursive" => 4..count,
            "set_metadata" | "set_metadata_recursive" => 0..1,
            _ => return,
        };
        for index in paths {
            if site.text(index).is_some_and(|path| path.iter().any(|byte| b"*?".contains(byte))) {
                let message = "edify has no wildcards, so this names one path, literally";
                let help = "list the paths, or use a recursive function on their folder";
                self.add(site, index, Finding::warning("wildcard", message).help(help));
            }
        }
    }

    /// The first `count` arguments are an owner, a group and modes.
    fn check_permissions(&mut self, site: &Site<'_>, count: usize) {
        for index in 0..count {
            match site.text(index) {
                Some(number) if numbers::whole::<i64>(&number, Base::C).is_none() => {
                    let message = format!(
                        "\"{}\" is not a number, so {} aborts",
                        text::excerpt(&number),
                        site.name()
                    );
                    self.add(
                        site,
                        index,
                        Finding::new(Self::if_reached(site), "argument", message),
                    );
                }
                _ if index >= 2 => self.check_mode(site, index),
                _ => {}
            }
        }
    }

    fn check_metadata(&mut self, site: &Site<'_>) {
        for index in (1..site.arguments().len()).step_by(2) {
            match site.text(index) {
                Some(key) if MODE_KEYS.contains(&&*key) => self.check_mode(site, index + 1),
                Some(key) if !OTHER_KEYS.contains(&&*key) => {
                    let finding = Finding::warning(
                        "argument",
                        format!("the key \"{}\" is ignored", text::excerpt(&key)),
                    );
                    self.add(
                        site,
                        index,
                        finding.help(
                            "the keys are uid, gid, mode, fmode, dmode, selabel and capabilities",
                        ),
                    );
                }
                _ => {}
            }
        }
    }

    fn check_mode(&mut self, site: &Site<'_>, index: usize) {
        let Some(mode) = site.text(index) else { return };
        // With an 8 or a 9 in it, as in 493, decimal is what was meant.
        let looks_octal = mode.len() >= 3
            && mode[0] != b'0'
            && mode.iter().all(|byte| (b'0'..=b'7').contains(byte));
        if let Some(number) = text::decimal::<u32>(&mode).filter(|_| looks_octal) {
            let finding = Finding::warning(
                "decimal-mode",
                format!("mode {number} is decimal, which is 0{number:o} in octal"),
            );
            self.add(site, index, finding.help(format!("write 0{number}")));
        }
    }

    fn check_mount(&mut self, site: &Site<'_>) {
        self.check_not_empty(site, 0..site.arguments().len().min(4));
        let is_path = |index| site.text(index).is_some_and(|text| text.starts_with(b"/"));
        if site.arguments().len() == 4 && is_path(1) && is_path(2) && !is_path(3) {
            let finding = Finding::warning(
                "mount-form",
                "this looks like the old three-argument mount with options, but is read as mount(fs, kind, location, point)",
            );
            self.add(site, 1, finding.help("put \"EMMC\" before the device"));
        }
    }

    fn check_format(&mut self, site: &Site<'_>) {
        let count = site.arguments().len();
        self.check_not_empty(site, (0..count).filter(|&index| index != 3));
        let kind = site.text(usize::from(count > 2));
        if let (Some(kind), Some(file_system)) = (kind, site.text(0))
            && *kind != *b"MTD"
            && (count == 2 || !FORMATS.contains(&&*file_system))
        {
            // A vendor's updater may know more types.
            let severity =
                if self.has_foreign_updater() { Severity::Warning } else { Self::if_reached(site) };
            let finding = Finding::new(
                severity,
                "argument",
                format!("format cannot make \"{}\"", text::excerpt(&file_system)),
            );
            self.add(site, 0, finding.help("it erases MTD, and makes ext4, f2fs, ext2 or ext3"));
        }
    }

    fn check_not_empty(&mut self, site: &Site<'_>, indexes: impl Iterator<Item = usize>) {
        for index in indexes.filter(|&index| site.text(index).is_some_and(|text| text.is_empty())) {
            let message = format!("an empty argument makes {} abort", site.name());
            self.add(site, index, Finding::new(Self::if_reached(site), "argument", message));
        }
    }

    fn check_program(&mut self, site: &Site<'_>) {
        let Some(program) = site.text(0) else { return };
        let name = text::excerpt(&program);
        let finding = if program.contains(&b' ') {
            Finding::warning(
                "program-path",
                format!("there is no shell, so all of \"{name}\" is the program's name"),
            )
            .help("give each word as an argument of its own")
        } else if !program.contains(&b'/') {
            Finding::warning(
                "program-path",
                format!("PATH is not searched, so \"{name}\" will not start"),
            )
            .help(format!("give its full path, such as \"/sbin/{name}\""))
        } else {
            return;
        };
        self.add(site, 0, finding);
    }

    fn check_progress(&mut self, site: &Site<'_>) {
        let share = site.text(0).map(|share| numbers::fraction(&share));
        let before = self.progress;
        self.progress += share.filter(|_| site.runs == Runs::Always).unwrap_or(0.0);
        if before <= FULL_BAR && self.progress > FULL_BAR {
            let message = format!(
                "the shares of the progress bar add up to {:.2} here; the bar is full at 1",
                self.progress
            );
            self.add(site, 0, Finding::note("progress", message));
        }
    }

    fn check_ranges(&mut self, site: &Site<'_>) {
        if let Some(Err(error)) = site.text(1).map(|ranges| RangeSet::parse(&ranges)) {
            self.add(site, 1, Finding::new(Self::if_reached(site), "argument", error));
        }
    }

    fn check_hashes(&mut self, site: &Site<'_>, indexes: impl Iterator<Item = usize>) {
        for index in indexes {
            // The oldest form of apply_patch has `sha1:file`.
            if site
                .text(index)
                .is_some_and(|hash| Sha1::parse(&hash).is_none() && !hash.contains(&b':'))
            {
                let is_target = site.name() == "apply_patch" && index == 2;
                let severity =
                    if is_target { Self::if_it_matters(site) } else { Severity::Warning };
                self.add(
                    site,
                    index,
                    Finding::new(
                        severity,
                        "argument",
                        "this is not a SHA-1 of 40 hex digits, so it never matches",
                    ),
                );
            }
        }
    }
}
