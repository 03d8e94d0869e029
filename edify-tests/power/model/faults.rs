//! Making one operation of a run fail.

use std::path::{Path, PathBuf};

use nix::errno::Errno;

use crate::device::{Error, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Read,
    Write,
    Sync,
    /// Anything else that changes the device.
    Change,
    /// Anything else that does not.
    Lookup,
}

#[derive(Clone, Debug)]
pub struct Operation {
    pub class: Class,
    pub action: &'static str,
    pub object: PathBuf,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Once(Errno),
    /// From then on, for that class of operation on that object.
    Lasting(Errno),
    /// Half of the data is moved.
    Short,
    /// Half of the data is written, and the next write fails.
    ShortThen(Errno),
    /// A write succeeds, but stores other data.
    Garbled,
    /// The process dies, but the kernel keeps its cache.
    Killed,
}

#[derive(Clone, Copy, Debug)]
pub struct Injection {
    /// Counts the operations of a run from 0.
    pub at: usize,
    pub fault: Fault,
}

#[derive(Default)]
pub struct Faults {
    pub injection: Option<Injection>,
    pub operations: Vec<Operation>,
    /// The failures that were reported to the program.
    pub struck: Vec<(Operation, Errno)>,
}

impl Faults {
    /// Whether the operation just admitted stores wrong data.
    pub fn garbles(&self) -> bool {
        self.injection.is_some_and(|injection| {
            injection.fault == Fault::Garbled && injection.at + 1 == self.operations.len()
        })
    }

    /// Counts an operation, and tells whether it should be short.
    pub fn admit(&mut self, class: Class, action: &'static str, object: &Path) -> Result<bool> {
        let operation = Operation { class, action, object: object.to_owned() };
        self.operations.push(operation.clone());
        let number = self.operations.len() - 1;
        let Some(Injection { at, fault }) =
            self.injection.filter(|injection| injection.at <= number)
        else {
            return Ok(false);
        };
        let is_alike = self.operations[at].class == class && self.operations[at].object == object;
        let errno = match fault {
            Fault::Short | Fault::ShortThen(_) if number == at => return Ok(true),
            Fault::Once(errno) if number == at => errno,
            Fault::Lasting(errno) if is_alike => errno,
            Fault::ShortThen(errno) if is_alike && self.struck.is_empty() => errno,
            Fault::Killed => Errno::ECANCELED,
            _ => return Ok(false),
        };
        self.struck.push((operation, errno));
        Err(Error::new(action, object, errno))
    }
}
