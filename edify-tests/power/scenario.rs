//! A device, an install to run on it, and what must come of it.

use std::io::{self, Write};
use std::path::Path;

use fastrand::Rng;

use super::model::{Machine, Record, Snapshot, State};
use crate::package::Package;
use crate::parallel::Tuning;
use crate::pipe::Dialect;
use crate::updater::{self, Options, Status};

/// Where boards keep the package unless the test is about its place. The ramdisk comes back at each boot.
pub const PACKAGE: &str = "/tmp/update.zip";

type Program = Box<dyn Fn(&Machine, Conditions, &mut Screen) -> bool>;

pub struct Scenario {
    pub name: String,
    pub start: State,
    /// Tells whether the install succeeded.
    pub program: Program,
    /// Checks the end state against what the test itself knows, without the code under test.
    pub expect: Box<dyn Fn(&Snapshot)>,
    /// Names that need not end as after an uninterrupted install.
    pub is_ignored: fn(&Path) -> bool,
}

/// What may differ from one attempt to the next.
#[derive(Clone, Copy, Debug)]
pub struct Conditions {
    pub retry: bool,
    pub workers: usize,
    pub buffer: usize,
    pub sync_cost: u64,
}

impl Conditions {
    pub const PLAIN: Self = Self { retry: false, workers: 0, buffer: 1 << 20, sync_cost: 64 };

    pub fn random(rng: &mut Rng) -> Self {
        let buffer = [4096, 16 << 10, 1 << 20][rng.usize(..3)];
        // The lists are tiny, so only a cheap sync splits them into several batches.
        let sync_cost = [0, 1, 64][rng.usize(..3)];
        Self { retry: rng.bool(), workers: [0, 0, 2][rng.usize(..3)], buffer, sync_cost }
    }
}

/// Recovery's end of the command pipe.
#[derive(Default)]
pub struct Screen {
    pub text: String,
    pub writes: usize,
    pub closes_after: Option<usize>,
}

impl Write for Screen {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        if self.closes_after.is_some_and(|limit| self.writes >= limit) {
            return Err(io::ErrorKind::BrokenPipe.into());
        }
        self.writes += 1;
        self.text += &String::from_utf8_lossy(data);
        Ok(data.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Scenario {
    /// Runs the updater on the package at [`PACKAGE`].
    pub fn new(
        name: impl Into<String>,
        start: State,
        expect: impl Fn(&Snapshot) + 'static,
    ) -> Self {
        Self {
            name: name.into(),
            start,
            program: install(PACKAGE),
            expect: Box::new(expect),
            is_ignored: |_| false,
        }
    }

    /// The record and the end state of an uninterrupted install.
    pub fn reference(&self, conditions: Conditions) -> (Record, Snapshot) {
        let (machine, mut screen) = (Machine::boot(self.start.clone()), Screen::default());
        let has_succeeded = (self.program)(&machine, conditions, &mut screen);
        assert!(
            has_succeeded,
            "{} fails by itself under {conditions:?}:\n{}",
            self.name, screen.text
        );
        let record = machine.record();
        let end = Snapshot::of(&record.final_state());
        (self.expect)(&end);
        (record, end)
    }

    /// Runs the install, which must succeed and leave `wanted` on the flash, not just in the cache.
    pub fn finish(
        &self,
        machine: &Machine,
        conditions: Conditions,
        wanted: &Snapshot,
    ) -> Result<(), String> {
        let mut screen = Screen::default();
        if !(self.program)(machine, conditions, &mut screen) {
            return Err(format!("the rerun under {conditions:?} fails:\n{}", screen.text));
        }
        self.compare(&machine.record(), wanted)
            .map_err(|problem| format!("after the rerun under {conditions:?}, {problem}"))
    }

    /// The install must be durable. The tidying of /cache must be done, but may still be on its way.
    pub fn compare(&self, record: &Record, wanted: &Snapshot) -> Result<(), String> {
        let durable = Snapshot::of(&record.durable_end())
            .difference(wanted, |name| is_scratch(name) || (self.is_ignored)(name));
        let tidy = || Snapshot::of(&record.final_state()).difference(wanted, self.is_ignored);
        durable.or_else(tidy).map_or(Ok(()), Err)
    }
}

pub fn is_scratch(name: &Path) -> bool {
    name.starts_with("cache")
}

pub fn install(location: &'static str) -> Program {
    Box::new(move |machine, conditions, screen| {
        run_updater(machine, location.as_ref(), conditions, screen)
    })
}

pub fn run_updater(
    machine: &Machine,
    location: &Path,
    conditions: Conditions,
    screen: &mut Screen,
) -> bool {
    let Conditions { retry, workers, buffer, sync_cost } = conditions;
    let options = Options {
        dialect: Dialect::detect("/tmp/update-binary".as_ref(), 3, retry, None),
        retry,
        location,
        tuning: Tuning {
            workers,
            buffer,
            memory: 4 * buffer + (32 << 10),
            sync_cost,
            sync_each: false,
        },
        functions: &[],
    };
    match Package::open(machine, location) {
        Ok(package) => updater::run(machine, &package, screen, &options) == Status::Success,
        Err(error) => {
            screen.text += &error.to_string();
            false
        }
    }
}
