//! Runs every script below this folder on a virtual device. README.md explains how to add one.

#[doc(hidden)]
#[path = "../support/mod.rs"]
pub mod support;

mod case;
mod content;

use std::path::{Path, PathBuf};
use std::{env, fs, thread};

#[test]
fn every_script_gives_its_expected_result() {
    let filter = env::var("EDIFY_CASE").unwrap_or_default();
    let mut scripts = files("edify");
    scripts.retain(|path| path.to_string_lossy().contains(&filter));
    assert!(!scripts.is_empty(), "no script has {filter:?} in its path");
    let share = scripts.len().div_ceil(thread::available_parallelism().map_or(1, usize::from));
    let failures: Vec<String> = thread::scope(|scope| {
        let check_all =
            |part: &[PathBuf]| part.iter().filter_map(|path| check(path)).collect::<Vec<_>>();
        let workers: Vec<_> =
            scripts.chunks(share).map(|part| scope.spawn(move || check_all(part))).collect();
        workers.into_iter().flat_map(|worker| worker.join().unwrap()).collect()
    });
    assert!(
        failures.is_empty(),
        "{} of {} differ:\n\n{}",
        failures.len(),
        scripts.len(),
        failures.join("\n\n")
    );
}

#[test]
fn every_expected_result_has_a_script() {
    let mut orphans = files("expected");
    orphans.retain(|path| !path.with_extension("edify").exists());
    assert_eq!(orphans, [] as [PathBuf; 0]);
}

/// Describes the first difference, if there is one.
fn check(script: &Path) -> Option<String> {
    let actual = case::transcript(script);
    let expected_path = script.with_extension("expected");
    if env::var_os("EDIFY_RECORD").is_some_and(|value| value == "1") {
        fs::write(&expected_path, &actual).unwrap();
    }
    let expected = fs::read_to_string(&expected_path).unwrap_or_default();
    let (wanted, got): (Vec<_>, Vec<_>) = (expected.lines().collect(), actual.lines().collect());
    let line = (0..wanted.len().max(got.len())).find(|&line| wanted.get(line) != got.get(line))?;
    Some(format!(
        "{}:{}\nexpected: {}\n  actual: {}\nThe whole result was:\n{actual}",
        expected_path.display(),
        line + 1,
        wanted.get(line).unwrap_or(&"(the end)"),
        got.get(line).unwrap_or(&"(the end)"),
    ))
}

fn files(extension: &str) -> Vec<PathBuf> {
    let mut found = Vec::new();
    let mut pending = vec![Path::new(env!("CARGO_MANIFEST_DIR")).join("edify-tests/scripts")];
    while let Some(path) = pending.pop() {
        if path.is_dir() {
            pending.extend(fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path()));
        } else if path.extension().is_some_and(|found| found == extension) {
            found.push(path);
        }
    }
    found.sort();
    found
}
