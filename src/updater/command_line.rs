//! How recovery starts us: `update-binary <api> <fd> <package> [retry]`.

use std::ffi::{OsStr, OsString};
use std::path::Path;
use std::process::ExitCode;

use super::{Options, Status, applypatch, logging};
use crate::builtins::Function;
use crate::device::Device;
use crate::device::linux::{self, Linux};
use crate::package::Package;
use crate::parallel::Tuning;
use crate::pipe::{Dialect, Pipe};
use crate::text;

/// `ota` recognises our binary by this, so it ends with a space.
const MARK: &str = concat!("edify-updater/", env!("CARGO_PKG_VERSION"), " ");

/// The whole of the `update-binary` program, with `functions` added to the standard ones.
///
/// It reads the process's command line, and acts as `applypatch` if it was started under that name.
/// It rewrites the machine that it runs on, so call it only on a device, in recovery.
pub fn update_binary(functions: &[Function]) -> ExitCode {
    let mut arguments = std::env::args_os();
    let (program, arguments): (_, Vec<OsString>) =
        (arguments.next().unwrap_or_default(), arguments.collect());
    linux::prepare_process();
    logging::start();
    let device = Linux::new();
    let name = Path::new(&program).file_name().unwrap_or_default();
    if name.as_encoded_bytes().starts_with(b"applypatch") {
        return applypatch::run(&device, &arguments).into();
    }
    log::info!("{}starting", std::hint::black_box(MARK));
    install(&device, &program, &arguments, functions).code().into()
}

fn install(
    device: &dyn Device,
    program: &OsStr,
    arguments: &[OsString],
    functions: &[Function],
) -> Status {
    let [api, descriptor, location, extra @ ..] = arguments else {
        log::error!(
            "usage: update-binary <api version> <pipe descriptor> <package> [retry]; recovery starts it"
        );
        return Status::Usage;
    };
    let api_version = match api.as_encoded_bytes() {
        &[digit @ b'1'..=b'3'] => Some(digit - b'0'),
        _ => None,
    };
    let retry = extra.iter().any(|argument| argument == "retry");
    for unknown in extra.iter().filter(|argument| *argument != "retry") {
        log::warn!("ignoring the argument {}", unknown.display());
    }
    let sdk = device.property(b"ro.build.version.sdk").ok().and_then(|sdk| text::decimal(&sdk));
    let dialect = match std::env::var_os(Dialect::OUR_RECOVERY) {
        Some(_) => Dialect::COMPLETE,
        None => Dialect::detect(program, api_version.unwrap_or(3), retry, sdk),
    };
    let pipe = text::decimal(descriptor.as_encoded_bytes())
        .and_then(|number| linux::inherited_pipe(number).ok());
    if api_version.is_none() {
        let api = api.display();
        let message =
            format!("recovery asks for API version \"{api}\"; this updater has 1, 2 and 3");
        match pipe {
            Some(mut output) => Pipe::new(&mut output, dialect).print(message.as_bytes()),
            None => log::error!("{message}"),
        }
        return Status::UnknownApi;
    }
    let Some(mut output) = pipe else {
        log::error!("\"{}\" is not an open descriptor", descriptor.display());
        return Status::Usage;
    };
    let location = Path::new(location);
    match Package::open(device, location) {
        Ok(package) => {
            let options = Options { dialect, retry, location, tuning: Tuning::detect(), functions };
            super::run(device, &package, &mut output, &options)
        }
        Err(error) => {
            let message = format!("the package {} cannot be used: {error}", location.display());
            Pipe::new(&mut output, dialect).print(message.as_bytes());
            Status::BadPackage
        }
    }
}
