//! The `update-binary` program: from a package to an exit status.

mod applypatch;
mod command_line;
pub mod logging;
mod report;
mod script;

pub use command_line::update_binary;
pub use script::{Options, Status, run};

#[cfg(all(test, feature = "host"))]
mod tests;
