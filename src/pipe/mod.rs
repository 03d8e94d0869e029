//! The command pipe from the updater to recovery, both ends of it.

#[cfg(feature = "recovery")]
mod command;
mod dialect;
mod writer;

#[cfg(feature = "recovery")]
pub use command::Command;
pub use dialect::Dialect;
pub use writer::Pipe;
