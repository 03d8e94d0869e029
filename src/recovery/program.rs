//! The `recovery` program: its command line, its log and how it ends.

use std::env;
use std::fs::OpenOptions;
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{self, Path};
use std::process::ExitCode;

use super::volumes::Volumes;
use super::{Console, Error, Outcome, Request, launch, logs};
use crate::device::linux::{self, Linux};
use crate::device::{self, At, Device};
use crate::text;
use crate::updater::logging;

const VERSION: &str = concat!("recovery (edify-updater) ", env!("CARGO_PKG_VERSION"));
const USAGE: &str = "\
Usage: recovery [--reboot] [REQUEST...]

Installs a signed package or wipes a device. Without a request, it takes the one in the
misc partition, or else the one in /cache/recovery/command. It needs /etc/recovery.fstab.

Request:
  --update_package=PATH  Install PATH, CACHE:NAME, or @PATH of a block map
  --wipe_cache           Format /cache; with a package, after it is installed
  --wipe_data            Format /data and /cache, likewise
  --send_intent=TEXT     Leave TEXT in /cache/recovery/intent
  --shutdown_after       With --reboot, power off after success

Options:
  --reboot               Reboot at the end, and for a retry
  --help, --version

Exit status: 0 done, 1 failed or refused, 2 not started, 3 the package goes on after a reboot.";

/// Runs the program with the process's arguments.
pub fn main() -> ExitCode {
    let mut arguments: Vec<Vec<u8>> = env::args_os().skip(1).map(|word| word.into_vec()).collect();
    let has = |flag: &str| arguments.iter().any(|argument| argument == flag.as_bytes());
    for (flag, answer) in [("--help", USAGE), ("-h", USAGE), ("--version", VERSION)] {
        if has(flag) {
            Console::new(&mut io::stdout()).show(answer);
            return ExitCode::SUCCESS;
        }
    }
    let may_reboot = has("--reboot");
    arguments.retain(|argument| argument != b"--reboot");
    request(arguments).and_then(|request| serve(&request, may_reboot)).unwrap_or_else(|error| {
        Console::new(&mut io::stderr()).show(&format!("recovery: {error}"));
        ExitCode::from(2)
    })
}

fn request(mut arguments: Vec<Vec<u8>>) -> Result<Request, Error> {
    for argument in &mut arguments {
        // The request outlives this start, and its working folder.
        if let Some(package) = argument.strip_prefix(b"--update_package=")
            && !package.starts_with(b"CACHE:")
        {
            let file = super::request::file_of(text::path(package)).as_os_str().as_bytes();
            if let Ok(absolute) = path::absolute(text::path(file)) {
                argument.truncate(argument.len() - file.len());
                argument.extend(absolute.as_os_str().as_bytes());
            }
        }
    }
    let request = Request::parse(arguments.iter().map(Vec::as_slice))?;
    match request.unknown.first() {
        Some(word) => {
            Err(Error::Request(format!("{:?} is unknown; see --help", text::excerpt(word))))
        }
        None => Ok(request),
    }
}

fn serve(request: &Request, may_reboot: bool) -> Result<ExitCode, Error> {
    let device = &Linux::new();
    // On a workstation this fails, before anything is written.
    Volumes::load(device)?;
    linux::prepare_process();
    let screen = &mut io::stdout();
    let outcome = loop {
        start_log(device).unwrap_or_else(|error| Console::new(screen).warn(error));
        match super::run(device, request, screen, &mut launch::run) {
            Ok(Outcome::Retry) if !may_reboot => {}
            Ok(outcome) => break outcome,
            Err(error) => {
                Console::new(screen).print(&format!("Recovery failed: {error}"));
                break Outcome::Failed;
            }
        }
    };
    if may_reboot {
        let failure = match outcome {
            Outcome::Done { power_off: true } => Some(linux::power_off(device)),
            Outcome::Retry => device.reboot(b"recovery").err(),
            _ => device.reboot(b"").err(),
        };
        failure.inspect(|error| Console::new(screen).warn(error));
    }
    Ok(ExitCode::from(match outcome {
        Outcome::Done { .. } => 0,
        Outcome::Failed => 1,
        Outcome::Retry | Outcome::NextStage => 3,
    }))
}

/// From here on, standard error is the log, for us and for the updater.
fn start_log(device: &dyn Device) -> device::Result<()> {
    let path = Path::new(logs::LOG);
    device.make_folders(device::parent(path))?;
    device.remove_if_present(path)?;
    let file = OpenOptions::new().append(true).create_new(true).open(path).at("create", path)?;
    nix::unistd::dup2_stderr(&file).at("log to", path)?;
    logging::start();
    log::info!("{VERSION}");
    Ok(())
}
