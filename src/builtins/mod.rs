//! The script functions: one table, and one file for each family.

mod blob;
mod blocks;
mod call;
mod control;
mod extraction;
mod failure;
mod files;
mod look_ahead;
mod metadata;
mod meter;
mod mounting;
pub mod numbers;
mod partitions;
mod patching;
mod programs;
mod properties;
#[cfg(test)]
mod reference;
mod screen;
mod session;
mod table;
mod vendor;
mod walk;

pub use failure::{Abort, Cause, Stop};
pub use session::{Context, Session};
pub use table::*;
#[cfg(feature = "host")]
pub use vendor::LINKED_MARK;
pub use vendor::{Function, Invocation, supplied_by};

use blob::Blob;
use call::Call;
use failure::{Explain, Failure, Reason, Severity};

type Value = crate::edify::Value<Blob>;
type Outcome<T = Value> = Result<T, Failure>;
