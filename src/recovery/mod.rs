//! A headless recovery: takes a request, checks the package's signature and runs its updater.
//!
//! The order of its writes is what makes a power cut safe. The request is stored before
//! anything changes, and withdrawn only after everything else is durable.

mod console;
mod install;
mod launch;
mod logs;
mod program;
mod request;
mod store;
#[cfg(all(test, feature = "host"))]
pub(crate) mod tests;
mod volumes;

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitStatus;

use crate::device::{self, Device};
use crate::{package, signature};
use console::Console;
use install::Report;
pub use program::main;
pub(crate) use request::Request;
use store::Store;
use volumes::{CACHE, Volumes};

/// How often a package may ask to be run again.
const MAX_RETRIES: u32 = 4;

/// Runs the extracted updater on a package, with or without `retry`, and hands over each
/// line of its pipe.
pub(crate) type Launcher<'a> =
    dyn FnMut(&Path, bool, &mut dyn FnMut(&[u8])) -> io::Result<ExitStatus> + 'a;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    Done {
        power_off: bool,
    },
    Failed,
    /// The request stands, and recovery is to start again.
    Retry,
    /// The package goes on after a normal boot, having put a recovery in the boot partition.
    NextStage,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error(transparent)]
    Device(#[from] device::Error),
    #[error("there is no recovery.fstab with a volume in it, so this is not a device in recovery")]
    NoFstab,
    #[error("the request cannot be used: {0}")]
    Request(String),
    #[error("a power cut would not restart this work, so it was not begun: {0}")]
    NotArmed(device::Error),
    #[error("cannot use {}: {cause}", path.display())]
    Package { path: PathBuf, cause: package::Error },
    #[error("no key is trusted: {0}")]
    NoKeys(String),
    #[error("the package is refused: {0}")]
    Signature(signature::Error),
    #[error("cannot prepare the package's update-binary: {0}")]
    Extract(package::Error),
    #[error("cannot start the package's update-binary: {0}")]
    Launch(String),
    #[error("the updater {0}")]
    Updater(String),
    #[error("the updater still asks for a retry after {MAX_RETRIES}")]
    TooManyRetries,
}

/// Carries out one request: `given` if it is not empty, or else the stored one.
///
/// `Err` means that nothing was touched.
pub(crate) fn run(
    device: &dyn Device,
    given: &Request,
    screen: &mut dyn Write,
    launcher: &mut Launcher<'_>,
) -> Result<Outcome, Error> {
    let volumes = Volumes::load(device)?;
    let mut console = Console::new(screen);
    let store = Store::open(&volumes, &mut console);
    Ok(Recovery { device, volumes: &volumes, store, console }.serve(given, launcher))
}

struct Recovery<'a> {
    device: &'a dyn Device,
    volumes: &'a Volumes<'a>,
    store: Store<'a>,
    console: Console<'a>,
}

impl Recovery<'_> {
    fn serve(&mut self, given: &Request, launcher: &mut Launcher<'_>) -> Outcome {
        let request = match self.store.choose(given, &mut self.console) {
            Ok(request) => request,
            Err(error) => return self.finish(&Request::default(), None, Err(error)),
        };
        let Some(package) = &request.package else {
            let result = self.wipe_only(&request);
            let report = request.installed.as_deref().map(Report::of_earlier_success);
            return self.finish(&request, report, result);
        };

        let mut report = Report::new(package, request.retry_count);
        let result = self
            .arm_install(&request)
            .and_then(|()| install::run(self, package, &mut report, launcher));
        if self.store.is_suspended() {
            return self.pause(Outcome::NextStage, "The install goes on after a reboot.");
        }
        let result = match (report.wants_retry, request.retry_count) {
            (false, _) => result,
            (true, MAX_RETRIES..) => result.and(Err(Error::TooManyRetries)),
            (true, count) => match self.store.arm(&request.with_retry_count(count + 1)) {
                Ok(()) => {
                    let message = format!("Retry {} of {MAX_RETRIES} follows.", count + 1);
                    return self.pause(Outcome::Retry, &message);
                }
                Err(error) => result.and(Err(error.into())),
            },
        };
        // Older updaters leave their last writes in memory.
        let result = result.and_then(|()| Ok(self.device.sync_all()?));
        report.succeeded = result.is_ok();
        let result = result.and_then(|()| self.wipe_after_install(&request, report.wants_wipe));
        self.finish(&request, Some(report), result)
    }

    /// Stores the request as a retry, which is what a start after a power cut will be.
    fn arm_install(&mut self, request: &Request) -> Result<(), Error> {
        match self.store.arm(&request.with_retry_count(request.retry_count.max(1))) {
            // Half of the package may be installed already, so stopping is the greater risk.
            Err(error) if request.retry_count > 0 => {
                self.console.warn(error);
                Ok(())
            }
            outcome => self.require_armed(outcome),
        }
    }

    fn require_armed(&mut self, outcome: device::Result<()>) -> Result<(), Error> {
        if self.store.has_control_block() {
            return outcome.map_err(Error::NotArmed);
        }
        self.console.warn("with no /misc in recovery.fstab, a power cut will not lead back here");
        outcome.unwrap_or_else(|error| self.console.warn(error));
        Ok(())
    }

    fn wipe_only(&mut self, request: &Request) -> Result<(), Error> {
        if request.wipe_data || request.wipe_cache {
            let armed = self.store.advance(request);
            self.require_armed(armed)?;
            self.wipe(request)?;
        }
        Ok(())
    }

    fn wipe_after_install(&mut self, request: &Request, wipe_cache: bool) -> Result<(), Error> {
        let rest = request.after_install(wipe_cache);
        if rest.wipe_data || rest.wipe_cache {
            // The wipe may destroy the package, so a restart must not look for it again.
            self.store.advance(&rest).unwrap_or_else(|error| self.console.warn(error));
            self.wipe(&rest)?;
        }
        Ok(())
    }

    fn wipe(&mut self, request: &Request) -> Result<(), Error> {
        let kept = logs::keep(self.volumes);
        self.volumes.unmount_all_but(&[Path::new(CACHE)], &mut self.console);
        if request.wipe_data {
            self.volumes.format(Path::new("/data"), &mut self.console)?;
            // It holds the keys of the data that is now gone.
            if self.volumes.at(Path::new("/metadata")).is_some_and(volumes::has_files) {
                self.volumes.format(Path::new("/metadata"), &mut self.console)?;
            }
        }
        if self.volumes.at(Path::new(CACHE)).is_none() {
            self.console.print("There is no /cache volume to wipe.");
            return Ok(());
        }
        if request.installed.is_some() {
            // The control block takes over from the command file. That goes first, so that a
            // cut that empties the block leaves no request to be met by surprise later.
            let rest = request.after_data_wipe();
            let stored = self.store.remove_file().and(self.store.arm(&rest));
            stored.unwrap_or_else(|error| self.console.warn(error));
        }
        self.volumes.unmount_all_but(&[], &mut self.console);
        self.volumes.format(Path::new(CACHE), &mut self.console)?;
        logs::restore(self.volumes, &kept).unwrap_or_else(|error| self.console.warn(error));
        Ok(())
    }

    /// Ends this start and leaves the request standing.
    fn pause(&mut self, outcome: Outcome, message: &str) -> Outcome {
        self.console.print(message);
        logs::save(self.volumes).unwrap_or_else(|error| self.console.warn(error));
        self.device.sync_all().unwrap_or_else(|error| self.console.warn(error));
        outcome
    }

    /// Records the result and withdraws the request, whether or not it was met.
    fn finish(
        &mut self,
        request: &Request,
        report: Option<Report>,
        result: Result<(), Error>,
    ) -> Outcome {
        let work = match report {
            Some(_) => Some("Install"),
            None if request.wipe_data || request.wipe_cache => Some("Wipe"),
            None => result.is_err().then_some("Recovery"),
        };
        let verdict = |result: &Result<(), Error>| match (work, result) {
            (None, Ok(())) => "Nothing to do.".to_owned(),
            (Some(work), Ok(())) => format!("{work} complete."),
            (_, Err(error)) => format!("{} failed: {error}", work.unwrap_or("Recovery")),
        };
        log::info!("{}", verdict(&result));

        let last_install = report.map(|report| report.last_install(result.as_ref().err()));
        let files = [("last_install", last_install), ("intent", request.intent.clone())];
        let mut recorded = Vec::new();
        for (name, content) in files {
            recorded.extend(content.map(|content| logs::write(self.volumes, name, &content)));
        }
        // An idle start must not push the log of the last real work aside.
        recorded.extend(work.map(|_| logs::save(self.volumes)));
        if let Some(error) = recorded.into_iter().find_map(Result::err) {
            self.console.warn(format_args!("the result is not fully recorded: {error}"));
        }

        let cleared = self.device.sync_all().and(self.store.clear());
        if let (Err(_), Err(error)) = (&result, &cleared) {
            self.console.warn(error);
        }
        let result = result.and(cleared.map_err(Error::from));
        self.console.show(&verdict(&result));
        match result {
            Ok(()) => Outcome::Done { power_off: request.power_off },
            Err(_) => Outcome::Failed,
        }
    }
}
