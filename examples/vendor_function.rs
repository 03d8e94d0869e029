//! An `update-binary` with one function of its own: `acme.board_revision(minimum)`.

use std::error::Error;
use std::process::ExitCode;

use edify_updater::{Function, Invocation};

/// Gives the board's revision, and aborts the script on a board older than the argument.
fn board_revision(call: &mut Invocation) -> Result<Vec<u8>, Box<dyn Error>> {
    let minimum: u32 = str::from_utf8(&call.arguments()[0])?.parse()?;
    let found = call.property("ro.boot.revision")?;
    let revision: u32 =
        str::from_utf8(&found)?.parse().map_err(|_| "the board does not tell its revision")?;
    if revision < minimum {
        return Err(
            format!("this board is revision {revision}; the package needs {minimum}").into()
        );
    }
    call.print(&format!("Board revision {revision}"));
    Ok(found)
}

fn main() -> ExitCode {
    edify_updater::update_binary(&[Function::new("acme.board_revision", 1..=1, board_revision)])
}
