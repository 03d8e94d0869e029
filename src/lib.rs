//! A replacement for Android's `update-binary`.

mod block;
mod builtins;
mod cache;
mod codec;
mod device;
mod edify;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzzing;
mod hash;
#[cfg(feature = "host")]
#[doc(hidden)]
pub mod host;
mod labels;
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
mod text;
mod unsynced;
mod updater;
mod verity;

pub use builtins::{Function, Invocation};
pub use updater::update_binary;
