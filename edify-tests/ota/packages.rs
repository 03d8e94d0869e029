//! Packages and devices for the tests.

use crate::support::samples::package;
use crate::support::zip::Zip;
use crate::support::{Folder, Ran};

pub const MOUNT: &str = "mount(\"ext4\", \"EMMC\", \"/dev/block/by-name/system\", \"/system\");\n";
pub const BLOCK_UPDATE: &str = "block_image_update(\"/dev/block/by-name/system\", \
    package_extract_file(\"system.transfer.list\"), \"system.new.dat\", \"system.patch.dat\") || abort();\n";
pub const DEVICE: &str = "version = 1\n[partitions.system]\nsize = \"8M\"\nfs = \"ext4\"\n";

pub fn block_package(list: &str, new_data: &[u8], patches: &[u8]) -> Zip {
    let entries = [
        ("system.transfer.list", list.as_bytes()),
        ("system.new.dat", new_data),
        ("system.patch.dat", patches),
    ];
    package(BLOCK_UPDATE, &entries)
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
