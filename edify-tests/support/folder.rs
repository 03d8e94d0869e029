//! A scratch folder to run `ota` and other tools in.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use super::SCRIPT;
use super::zip::Zip;

pub const OTA: &str = env!("CARGO_BIN_EXE_ota");

pub struct Folder(tempfile::TempDir);

impl Default for Folder {
    fn default() -> Self {
        Self(tempfile::tempdir().unwrap())
    }
}

impl Folder {
    pub fn new() -> Self {
        Self::default()
    }

    /// Holds a virtual device in `dev`.
    pub fn with_device(description: &str) -> Self {
        let folder = Self::new();
        folder.write("dev/device.toml", description);
        folder
    }

    /// Holds `p.zip`.
    pub fn with_package(zip: &Zip) -> Self {
        let folder = Self::new();
        folder.write("p.zip", zip.bytes());
        folder
    }

    /// Holds `plain.zip`, a key `key` of that kind, and `signed.zip`.
    pub fn with_signed_package(kind: &str) -> Self {
        let folder = Self::new();
        let long_name = format!("system/{}é.txt", "long/".repeat(30));
        let zip =
            Zip::of(&[(SCRIPT, b"ui_print(\"hi\");"), ("system/", b""), (&long_name, b"payload")]);
        folder.write("plain.zip", zip.bytes());
        folder.ota(&format!("keygen key --kind {kind}")).succeeds();
        folder.ota("sign plain.zip -k key -o signed.zip").succeeds();
        folder
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), content).unwrap();
    }

    pub fn ota(&self, arguments: &str) -> Ran {
        self.run(OTA, arguments)
    }

    pub fn run(&self, program: &str, arguments: &str) -> Ran {
        let mut command = Command::new(program);
        command.args(arguments.split_whitespace()).current_dir(&self.0);
        let output = command.env_remove("EDIFY_BINARIES").output().unwrap();
        Ran {
            command: format!("{program} {arguments}"),
            status: output.status.code(),
            stdout: String::from_utf8_lossy(&output.stdout).into(),
            stderr: String::from_utf8_lossy(&output.stderr).into(),
        }
    }
}

#[derive(Debug)]
pub struct Ran {
    command: String,
    status: Option<i32>,
    stdout: String,
    stderr: String,
}

impl Ran {
    #[track_caller]
    fn expect(&self, status: i32, text: &str) -> &Self {
        let Self { command, stdout, stderr, .. } = self;
        assert!(
            self.status == Some(status) && (stdout.contains(text) || stderr.contains(text)),
            "`{command}` should exit {status} saying {text:?}, but gave {:?}:\n{stdout}{stderr}",
            self.status
        );
        self
    }

    #[track_caller]
    pub fn succeeds(&self) -> &str {
        &self.expect(0, "").stdout
    }

    #[track_caller]
    pub fn says(&self, text: &str) -> &Self {
        self.expect(0, text)
    }

    #[track_caller]
    pub fn fails(&self, text: &str) -> &Self {
        self.expect(1, text)
    }

    #[track_caller]
    pub fn is_wrong_usage(&self, text: &str) {
        assert_eq!(self.expect(2, text).stdout, "");
    }

    pub fn stderr(&self) -> &str {
        &self.stderr
    }

    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.stdout).unwrap()
    }
}

/// Whether a test must be skipped for want of a program.
pub fn lacks(programs: &[&str]) -> bool {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let is_missing =
        |name: &&&str| !std::env::split_paths(&path).any(|dir| dir.join(name).exists());
    let Some(missing) = programs.iter().find(is_missing) else { return false };
    assert!(
        std::env::var_os("EDIFY_REQUIRE_TOOLS").is_none_or(|v| v != "1"),
        "{missing} is needed"
    );
    // Written directly, because the test harness would hide `eprintln!`.
    let note = format!("skipped: {missing} is not installed\n");
    std::io::Write::write_all(&mut std::io::stderr(), note.as_bytes()).unwrap();
    true
}
