//! Other people's programs, which judge our output in tests.

use std::env;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::Command;

/// Says why a test ends early. The test harness would swallow `eprintln!`.
pub fn skip(reason: &str) {
    writeln!(io::stderr(), "skipped: {reason}").unwrap();
}

pub struct Tool(PathBuf);

impl Tool {
    /// Without the program the test is skipped, unless `EDIFY_REQUIRE_TOOLS` is 1.
    pub fn find(name: &str) -> Option<Self> {
        let path = env::var_os("PATH").unwrap_or_default();
        let folders = env::split_paths(&path).chain(["/usr/sbin", "/sbin"].map(PathBuf::from));
        let found = folders.map(|folder| folder.join(name)).find(|program| program.is_file());
        if found.is_none() {
            let required = env::var_os("EDIFY_REQUIRE_TOOLS").is_some_and(|value| value == "1");
            assert!(!required, "{name} is not installed");
            skip(&format!("{name} is not installed"));
        }
        found.map(Self)
    }

    /// The standard output of a run that must succeed.
    pub fn run(&self, arguments: &[&str]) -> String {
        let output = Command::new(&self.0).args(arguments).env("LC_ALL", "C").output().unwrap();
        let [text, errors] = [&output.stdout, &output.stderr].map(|it| String::from_utf8_lossy(it));
        assert!(output.status.success(), "{} {arguments:?}:\n{text}{errors}", self.0.display());
        text.into_owned()
    }
}
