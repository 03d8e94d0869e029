//! A replacement for Android's `update-binary`, for the packages of Android 2.3 to 12.
//!
//! The library is for a vendor who wants that program with script functions of their own:
//!
//! ```no_run
//! use edify_updater::Function;
//!
//! fn main() -> std::process::ExitCode {
//!     let board = Function::new("acme.board", 0..=0, |call| Ok(call.property("ro.product.board")?));
//!     edify_updater::update_binary(&[board])
//! }
//! ```
//!
//! Depend on it with `default-features = false`. The features only add the `recovery` and `ota`
//! programs, whose hidden entry points are no part of the interface.

mod block;
mod builtins;
mod cache;
mod codec;
mod device;
mod edify;
#[cfg(any(fuzzing, all(test, feature = "host")))]
#[doc(hidden)]
pub mod fuzzing;
mod hash;
#[cfg(feature = "host")]
#[doc(hidden)]
pub mod host;
mod labels;
#[cfg(feature = "host")]
mod new_file;
mod package;
mod parallel;
mod patch;
mod pipe;
#[cfg(all(test, feature = "host"))]
#[path = "../edify-tests/power/mod.rs"]
mod power_tests;
#[cfg(feature = "recovery")]
#[doc(hidden)]
pub mod recovery;
mod retouch;
#[cfg(feature = "recovery")]
mod signature;
mod source;
mod storage;
#[cfg(any(test, fuzzing))]
mod testing;
mod text;
mod unsynced;
mod updater;
mod verity;

pub use builtins::{Function, Invocation};
pub use updater::update_binary;
