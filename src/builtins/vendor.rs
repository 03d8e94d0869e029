//! Functions that are not ours: linked in by a vendor, or supplied by the package as executables.

use std::error::Error;
use std::io;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use super::{Blob, Call, Cause, Explain, Failure, Outcome, Reason, Value, programs};
use crate::device::{Device, Finished, Open};
use crate::package::{Entry, FUNCTIONS_FOLDER, Package};
use crate::pipe::Pipe;
use crate::text;

/// Holds a supplied function and its data while it runs.
const SCRATCH: &str = "/tmp/edify-function";

/// Only an updater that has a [`Function`] holds this text, which `ota` looks for.
pub const LINKED_MARK: &str = "edify-updater-linked-function";

type Implementation = fn(&mut Invocation<'_, '_>) -> Result<Vec<u8>, Box<dyn Error>>;

/// A script function to add to the standard ones, through [`update_binary`](crate::update_binary).
#[derive(Clone, Debug)]
pub struct Function {
    name: &'static str,
    arguments: RangeInclusive<usize>,
    run: Implementation,
    mark: &'static str,
}

impl Function {
    /// A function that takes a number of arguments within `arguments`.
    ///
    /// What `run` gives is the value of the call, where empty is false. Its error aborts the script
    /// with that message. All that the script has written is durable before it runs. A standard function
    /// of the same name takes precedence.
    pub const fn new(
        name: &'static str,
        arguments: RangeInclusive<usize>,
        run: Implementation,
    ) -> Self {
        Self { name, arguments, run, mark: LINKED_MARK }
    }

    pub(crate) fn is_named(&self, name: &[u8]) -> bool {
        // Nothing else reads the mark, so the linker would drop it.
        std::hint::black_box(self.mark);
        self.name.as_bytes() == name
    }

    fn check_count(&self, count: usize) -> Outcome<()> {
        let expected = match (*self.arguments.start(), *self.arguments.end()) {
            _ if self.arguments.contains(&count) => return Ok(()),
            (least, usize::MAX) => format!("at least {least}"),
            (least, most) if least == most => least.to_string(),
            (least, most) => format!("{least} to {most}"),
        };
        let count = text::count(count, "argument");
        Err(Failure::arguments(format!("it has {count}; expected {expected}")))
    }
}

/// One call of a [`Function`].
pub struct Invocation<'a, 's> {
    arguments: Vec<Vec<u8>>,
    device: &'a dyn Device,
    pipe: &'a mut Pipe<'s>,
}

impl Invocation<'_, '_> {
    /// The arguments, evaluated from left to right. Data, such as a package entry, is given whole.
    pub fn arguments(&self) -> &[Vec<u8>] {
        &self.arguments
    }

    /// A property of the running recovery; empty if it is unset.
    pub fn property(&self, name: &str) -> io::Result<Vec<u8>> {
        Ok(self.device.property(name.as_bytes())?)
    }

    /// Shows a message, as `ui_print` does.
    pub fn print(&mut self, message: &str) {
        self.pipe.print(message.as_bytes());
    }
}

/// The executable that a package has for a function.
pub fn supplied_by(package: &Package, name: &[u8]) -> Option<Entry> {
    let is_file_name = !matches!(name, b"" | b"." | b"..") && !name.contains(&b'/');
    package.entry(&[FUNCTIONS_FOLDER, name].concat()).ok().filter(|_| is_file_name)
}

pub(super) fn run(call: &mut Call<'_, '_>) -> Outcome {
    let (context, name) = (call.session.context, &call.node.name);
    let values = (0..call.count()).map(|index| call.value(index)).collect::<Outcome<Vec<_>>>()?;
    call.settle()?;
    let linked = context.functions.iter().find(|function| function.is_named(name));
    let result = match (linked, supplied_by(context.package, name)) {
        (Some(function), _) => {
            function.check_count(values.len())?;
            run_linked(call, function, values)
        }
        (None, Some(program)) => {
            let mut files = Vec::new();
            let result = run_supplied(call, program, values, &mut files);
            let removed = files.iter().try_for_each(|file| context.device.remove_file(file));
            removed
                .and_then(|()| context.device.remove_folder(SCRATCH.as_ref()))
                .unwrap_or_else(|error| log::warn!("{error}"));
            result
        }
        (None, None) => Err(String::from("there is no such function").into()),
    };
    result.fatal(Cause::Vendor).map(|value| Value::text(text::until_nul(&value)))
}

fn run_linked(
    call: &mut Call<'_, '_>,
    function: &Function,
    values: Vec<Value>,
) -> Result<Vec<u8>, Reason> {
    let limit = call.session.context.tuning.memory;
    let bytes = |value| match value {
        Value::Text(text) => Ok(text),
        Value::Blob(blob) => blob.bytes(limit),
    };
    let arguments = values.into_iter().map(bytes).collect::<io::Result<_>>()?;
    call.session.ran_program = true;
    let mut invocation =
        Invocation { arguments, device: call.device(), pipe: &mut call.session.screen.pipe };
    (function.run)(&mut invocation).map_err(|error| error.to_string().into())
}

/// Adds the files that it makes to `files`.
fn run_supplied(
    call: &mut Call<'_, '_>,
    program: Entry,
    values: Vec<Value>,
    files: &mut Vec<PathBuf>,
) -> Result<Vec<u8>, Reason> {
    let (device, tuning) = (call.device(), call.session.context.tuning);
    device.make_folders(SCRATCH.as_ref())?;
    let mut store = |name: &Path, blob: Blob| -> Result<PathBuf, Reason> {
        let path = Path::new(SCRATCH).join(name);
        let file = device.open(&path, Open::Replace)?;
        files.push(path.clone());
        blob.copy_to(&mut file.writer(), tuning)?;
        Ok(path)
    };
    let path = store(text::path(&call.node.name), Blob::Entry(program))?;
    device.set_mode(&path, 0o755)?;
    let mut arguments = Vec::new();
    for (number, value) in (1..).zip(values) {
        arguments.push(match value {
            Value::Text(text) => text,
            Value::Blob(blob) => store(format!("argument-{number}").as_ref(), blob)?
                .into_os_string()
                .into_encoded_bytes(),
        });
    }
    let Finished::Ran { wait_status, mut output, errors } =
        programs::start(call, &path, &arguments, true)?
    else {
        return Err(String::from("this device cannot run the package's own functions, and their results cannot be guessed").into());
    };
    if wait_status != 0 {
        let said =
            [errors.trim_ascii(), output.trim_ascii()].into_iter().find(|said| !said.is_empty());
        let status = || programs::describe(text::path(&call.node.name), wait_status);
        return Err(said.map_or_else(status, |said| text::show(said).into_owned()).into());
    }
    call.session.screen.log(&errors);
    output.pop_if(|last| *last == b'\n');
    Ok(output)
}
