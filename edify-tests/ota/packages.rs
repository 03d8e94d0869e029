//! Packages and devices for the tests.

use sha1::{Digest, Sha1};

use crate::support::{BINARY, Folder, Ran, SCRIPT};
use crate::zip::{Member, Zip};

pub const METADATA: &str = "META-INF/com/android/metadata";
pub const MOUNT: &str = "mount(\"ext4\", \"EMMC\", \"/dev/block/by-name/system\", \"/system\");\n";
pub const BLOCK_UPDATE: &str = "block_image_update(\"/dev/block/by-name/system\", \
    package_extract_file(\"system.transfer.list\"), \"system.new.dat\", \"system.patch.dat\") || abort();\n";
pub const DEVICE: &str = "version = 1\n[partitions.system]\nsize = \"8M\"\nfs = \"ext4\"\n";

pub const ARM: u8 = 40;
pub const X86_64: u8 = 62;
pub const AARCH64: u8 = 183;

pub fn elf(machine: u8) -> Vec<u8> {
    [b"\x7fELF\x01\x01", &[0; 12][..], &[machine, 0]].concat()
}

pub fn our_updater() -> Vec<u8> {
    [&elf(ARM)[..], b"edify-updater/0.1.0\0"].concat()
}

/// A block of each character; `.` stands for zeros.
pub fn blocks(letters: &str) -> Vec<u8> {
    letters.bytes().flat_map(|byte| [if byte == b'.' { 0 } else { byte }; 4096]).collect()
}

pub fn sha1(data: &[u8]) -> String {
    Sha1::digest(data).iter().map(|byte| format!("{byte:02x}")).collect()
}

/// With a stock updater, unless `entries` has another.
pub fn package(script: &str, entries: &[(&str, &[u8])]) -> Zip {
    let mut zip = Zip::of(entries);
    zip.members.push(Member::stored(SCRIPT, script.as_bytes()));
    if zip.member(BINARY).is_none() {
        zip.members.push(Member::stored(BINARY, &elf(ARM)));
    }
    zip
}

pub fn block_package(list: &str, new_data: &[u8], patches: &[u8]) -> Zip {
    let entries = [
        ("system.transfer.list", list.as_bytes()),
        ("system.new.dat", new_data),
        ("system.patch.dat", patches),
    ];
    package(BLOCK_UPDATE, &entries)
}

/// Holds `dev/device.toml`.
pub fn with_device(description: &str) -> Folder {
    let folder = Folder::new();
    folder.write("dev/device.toml", description);
    folder
}

pub fn install(folder: &Folder, zip: &Zip, options: &str) -> Ran {
    folder.write("p.zip", zip.bytes());
    folder.ota(&format!("install p.zip --device dev {options}"))
}

pub fn run(folder: &Folder, script: &str) -> Ran {
    install(folder, &package(script, &[]), "")
}

/// `error[syntax]` and the like, for each finding. The exit status must agree with them.
#[track_caller]
pub fn findings(folder: &Folder, arguments: &str) -> Vec<String> {
    let ran = folder.ota(&format!("check --json {arguments}"));
    let text = |finding: &serde_json::Value, key: &str| finding[key].as_str().unwrap().to_owned();
    let report = ran.json();
    let all = report["findings"].as_array().unwrap().iter();
    let all: Vec<_> = all
        .map(|finding| format!("{}[{}]", text(finding, "severity"), text(finding, "code")))
        .collect();
    if all.iter().any(|finding| finding.starts_with("error")) {
        ran.fails("");
    } else {
        ran.succeeds();
    }
    all
}
