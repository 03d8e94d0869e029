//! Starting the extracted updater as a process.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::os::fd::AsRawFd;
use std::path::Path;
use std::process::{Command, ExitStatus, Stdio};

use nix::fcntl::{FcntlArg, FdFlag, fcntl};

use crate::pipe::Dialect;

/// Updaters take this name to mean that each `ui_print` is a whole line.
pub const UPDATER: &str = "/tmp/update-binary";
const API_VERSION: &str = "3";
const LONGEST_LINE: u64 = 4096;

/// Its output goes where our standard error goes, which is the log.
pub fn run(package: &Path, retry: bool, heard: &mut dyn FnMut(&[u8])) -> io::Result<ExitStatus> {
    let (reader, writer) = io::pipe()?;
    // Only the writing end is inherited.
    fcntl(&writer, FcntlArg::F_SETFD(FdFlag::empty()))?;
    let mut updater = Command::new(UPDATER)
        .args([API_VERSION, &writer.as_raw_fd().to_string()])
        .arg(package)
        .args(retry.then_some("retry"))
        .env(Dialect::OUR_RECOVERY, "1")
        .stdin(File::open("/dev/null").map_or(Stdio::inherit(), Stdio::from))
        .stdout(io::stderr())
        .spawn()?;
    drop(writer);

    let mut reader = BufReader::new(reader);
    let mut line = Vec::new();
    while let Ok(1..) = reader.by_ref().take(LONGEST_LINE).read_until(b'\n', &mut line) {
        heard(&line);
        // The rest of a long line must not be taken for a command.
        if !line.ends_with(b"\n") && reader.skip_until(b'\n').is_err() {
            break;
        }
        line.clear();
    }
    drop(reader);
    updater.wait()
}
