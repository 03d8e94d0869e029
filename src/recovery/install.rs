//! One attempt at a package: check it, extract its updater, and listen to that.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::ExitStatus;
use std::time::Instant;

use nix::errno::Errno;

use super::launch::UPDATER;
use super::{CACHE, Console, Error, Launcher, Recovery, request};
use crate::device::{Device, Open};
use crate::package::{self, BINARY_ENTRY, METADATA_ENTRY, Package};
use crate::pipe::Command;
use crate::signature::{self, Key, trust};
use crate::text;

const KEY_LIST: &str = "/res/keys";
const CERTIFICATES: &str = "/system/etc/security/otacerts.zip";
/// The part of the progress bar that checking the signature fills.
const CHECK_SHARE: f64 = 0.25;
const LONGEST_RECORD: usize = 64 << 10;

/// What an attempt asked for, and what `last_install` will say of it.
pub struct Report {
    pub succeeded: bool,
    pub wants_retry: bool,
    pub wants_wipe: bool,
    package: PathBuf,
    retry_count: u32,
    /// Unknown for an install that an earlier start finished.
    began: Option<Instant>,
    lines: Vec<u8>,
}

impl Report {
    pub fn new(package: &Path, retry_count: u32) -> Self {
        Self {
            succeeded: false,
            wants_retry: false,
            wants_wipe: false,
            package: package.to_owned(),
            retry_count,
            began: Some(Instant::now()),
            lines: Vec::new(),
        }
    }

    pub fn of_earlier_success(package: &Path) -> Self {
        Self { succeeded: true, began: None, ..Self::new(package, 0) }
    }

    pub fn last_install(&self, error: Option<&Error>) -> Vec<u8> {
        let mut start = format!("\n{}\n", u8::from(self.succeeded));
        if let Some(began) = self.began {
            let (seconds, retries) = (began.elapsed().as_secs(), self.retry_count);
            start += &format!("time_total: {seconds}\nretry: {retries}\n");
        }
        let end = error.and_then(android_code).map(|code| format!("error: {code}\n"));
        let end = end.unwrap_or_default();
        [self.package.as_os_str().as_bytes(), start.as_bytes(), &self.lines, end.as_bytes()]
            .concat()
    }

    fn record(&mut self, parts: &[&[u8]]) {
        if self.lines.len() < LONGEST_RECORD {
            self.lines.extend(parts.concat());
            self.lines.push(b'\n');
        }
    }
}

/// The number that Android's update clients know a failure by. An updater reports its own.
fn android_code(error: &Error) -> Option<u32> {
    match error {
        Error::NoKeys(_) | Error::Signature(_) => Some(21),
        Error::Package {
            cause: package::Error::Io(_) | package::Error::BlockMap { .. }, ..
        } => Some(26),
        Error::Package { .. } => Some(22),
        Error::Launch(_) => Some(27),
        Error::Extract(_) => Some(28),
        _ => None,
    }
}

pub fn run(
    recovery: &mut Recovery<'_>,
    path: &Path,
    report: &mut Report,
    launcher: &mut Launcher<'_>,
) -> Result<(), Error> {
    recovery.console.print(&format!("Installing {}", path.display()));
    let file = request::file_of(path);
    recovery.volumes.unmount_all_but(&[Path::new(CACHE), file], &mut recovery.console);
    // Whether it matters shows when the package is opened.
    recovery.volumes.mount_for(file).unwrap_or_else(|error| recovery.console.warn(error));

    let package = open_verified(recovery, path)?;
    record_builds(&package, report);
    extract_updater(recovery.device, &package).map_err(Error::Extract)?;
    drop(package);

    let console = &mut recovery.console;
    let retry = report.retry_count > 0;
    let (mut status, spoke) = listen(console, report, |heard| launcher(path, retry, heard))?;
    // Updaters up to Android 6.0 exit like this when they are given the extra argument.
    if retry && status.code() == Some(1) && !spoke {
        log::info!("the updater may not know \"retry\"; running it without");
        (status, _) = listen(console, report, |heard| launcher(path, false, heard))?;
    }
    match (status.code(), status.signal()) {
        (Some(0), _) if report.wants_retry => Ok(()),
        (Some(0), _) => {
            console.next_segment(1.0);
            console.set_position(1.0);
            Ok(())
        }
        (Some(code), _) => Err(Error::Updater(format!("exited with status {code}"))),
        (None, signal) => Err(Error::Updater(format!("died of signal {}", signal.unwrap_or(0)))),
    }
}

fn open_verified(recovery: &mut Recovery<'_>, path: &Path) -> Result<Package, Error> {
    let unusable = |cause| Error::Package { path: path.to_owned(), cause };
    let source = Package::locate(recovery.device, path).map_err(unusable)?;
    let keys = trusted_keys(recovery)?;
    let console = &mut recovery.console;
    console.print("Checking the signature");
    console.next_segment(CHECK_SHARE);
    let mut progress = |done| console.set_position(done as f64 / source.size() as f64);
    match signature::verify(&source, &keys, &mut progress) {
        Ok(key) => log::info!("the signature is good ({key})"),
        Err(signature::Error::Io(cause)) => return Err(unusable(cause.into())),
        Err(signature::Error::Zip(cause)) => return Err(unusable(cause)),
        Err(refusal) => return Err(Error::Signature(refusal)),
    }
    console.set_position(1.0);
    Package::new(source).map_err(unusable)
}

/// Only the ramdisk says whom to trust, never the system that is being updated.
fn trusted_keys(recovery: &mut Recovery<'_>) -> Result<Vec<Key>, Error> {
    let hides_ramdisk = recovery.volumes.is_mounted(Path::new("/system"));
    let (mut keys, mut problems) = (Vec::new(), Vec::new());
    for path in [KEY_LIST, CERTIFICATES] {
        match recovery.device.read_if_present(Path::new(path), trust::MAX_FILE_SIZE) {
            Ok(None) => {}
            Ok(Some(_)) if path == CERTIFICATES && hides_ramdisk => {
                problems.push(format!("{path} is on a mounted /system, not in the ramdisk"));
            }
            Ok(Some(content)) => match trust::parse(&content) {
                Ok(found) => keys.extend(found),
                Err(error) => problems.push(format!("cannot use {path}: {error}")),
            },
            Err(error) => problems.push(error.to_string()),
        }
    }
    match (keys.is_empty(), problems.is_empty()) {
        (true, true) => Err(Error::NoKeys(format!("there is no {KEY_LIST} or {CERTIFICATES}"))),
        (true, false) => Err(Error::NoKeys(problems.join("; "))),
        (false, _) => {
            problems.iter().for_each(|problem| recovery.console.warn(problem));
            Ok(keys)
        }
    }
}

fn record_builds(package: &Package, report: &mut Report) {
    let metadata = package.entry(METADATA_ENTRY).and_then(|entry| entry.read(LONGEST_RECORD));
    let metadata = metadata.unwrap_or_default();
    for (key, label) in
        [("pre-build-incremental", "source_build: "), ("post-build-incremental", "target_build: ")]
    {
        if let Some((_, build)) = text::properties(&metadata).find(|(k, _)| *k == key.as_bytes()) {
            report.record(&[label.as_bytes(), build]);
        }
    }
}

fn extract_updater(device: &dyn Device, package: &Package) -> Result<(), package::Error> {
    let path = Path::new(UPDATER);
    let mut content = package.entry(BINARY_ENTRY)?.reader()?;
    device.remove_if_present(path)?;
    io::copy(&mut content, &mut device.open(path, Open::CreateNew)?.writer())?;
    Ok(device.set_mode(path, 0o755)?)
}

/// Obeys the pipe while `launch` runs the updater. Also tells whether it sent anything.
fn listen(
    console: &mut Console<'_>,
    report: &mut Report,
    launch: impl FnOnce(&mut dyn FnMut(&[u8])) -> io::Result<ExitStatus>,
) -> Result<(ExitStatus, bool), Error> {
    let (mut spoke, mut after_text) = (false, false);
    let status = launch(&mut |line| {
        let Some(command) = Command::parse(line) else { return };
        match command {
            // Updaters up to Android 7 end each line like this.
            Command::Print(b"") if after_text => {}
            Command::Print(line) => {
                // Marked, because newer updaters put the line in the log themselves too.
                log::info!("> {}", text::show(line));
                console.show(text::show(line).trim_end());
            }
            Command::Progress { share, .. } => console.next_segment(share * (1.0 - CHECK_SHARE)),
            Command::SetProgress(position) => console.set_position(position),
            Command::WipeCache => report.wants_wipe = true,
            Command::RetryUpdate => report.wants_retry = true,
            Command::Log(line) => report.record(&[line]),
            Command::ClearDisplay | Command::EnableReboot => {}
            Command::Firmware { kind, .. } => console.warn(format_args!(
                "the {} firmware is not installed: this recovery cannot hand it to a bootloader",
                text::excerpt(kind)
            )),
            Command::Unknown(line) => {
                console.warn(format_args!(
                    "unknown command from the updater: {}",
                    text::excerpt(line)
                ));
            }
        }
        (spoke, after_text) = (true, matches!(command, Command::Print([_, ..])));
    });
    let status = status.map_err(|error| {
        Error::Launch(match error.raw_os_error().map(Errno::from_raw) {
            Some(Errno::ENOEXEC) => "it is not a program for this CPU".into(),
            Some(Errno::ENOENT) => "it needs a shell or a loader that this recovery lacks".into(),
            _ => error.to_string(),
        })
    })?;
    Ok((status, spoke))
}
