//! This process, its children and its neighbours.

use std::fs;
use std::io::{self, Read};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use nix::errno::Errno;
use nix::sys::stat::{Mode, umask};

use super::system;
use crate::device::{Finished, Program};

/// Undoes what a recovery may have handed down: a private umask, and fatal or ignored signals.
pub fn prepare_process() {
    umask(Mode::from_bits_truncate(0o022));
    system::settle_signals();
}

pub fn run(program: &Program<'_>) -> io::Result<Finished> {
    refuse_plain_text(program.path)?;
    let stream = || if program.capture { Stdio::piped() } else { Stdio::inherit() };
    // A slash in the name rules out a search of PATH. `Command` resets SIGPIPE by itself.
    let finished = Command::new(Path::new(".").join(program.path))
        .arg0(program.path)
        .args(program.arguments)
        .envs(program.environment.iter().copied())
        .stdin(Stdio::inherit())
        .stdout(stream())
        .stderr(stream())
        .output()?;
    Ok(Finished::Ran {
        wait_status: finished.status.into_raw(),
        output: finished.stdout,
        errors: finished.stderr,
    })
}

/// Some C libraries hand a file that the kernel cannot execute to a shell.
fn refuse_plain_text(path: &Path) -> io::Result<()> {
    let mut start = Vec::new();
    let is_readable = path.is_file()
        && fs::File::open(path).and_then(|file| file.take(4).read_to_end(&mut start)).is_ok();
    match is_readable && !start.starts_with(b"#!") && start != b"\x7fELF" {
        true => Err(Errno::ENOEXEC.into()),
        false => Ok(()),
    }
}

pub fn files_in_use() -> Vec<PathBuf> {
    // Processes come and go meanwhile, so what cannot be read is left out.
    let entries = |folder: PathBuf| fs::read_dir(folder).into_iter().flatten().flatten();
    entries("/proc".into())
        .filter(|process| process.file_name().as_encoded_bytes().iter().all(u8::is_ascii_digit))
        .flat_map(|process| entries(process.path().join("fd")))
        .filter_map(|descriptor| fs::read_link(descriptor.path()).ok())
        .filter(|target| target.is_absolute())
        .collect()
}
