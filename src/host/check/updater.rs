//! Whether the package's programs can start on the device.

use std::collections::BTreeSet;
use std::io::Read;

use super::findings::{Finding, Findings, Severity};
use crate::host::binary::{self, AROMA_UPDATER, Binary, Cpu};
use crate::host::reading::{Form, Input};
use crate::package::{BINARY_ENTRY, Entry, FUNCTIONS_FOLDER, Package};
use crate::text;

const PROPERTY_ENTRIES: [&[u8]; 3] =
    [b"system/build.prop", b"system/system/build.prop", b"build.prop"];
const PROGRAM_FOLDERS: [&[u8]; 4] =
    [b"system/bin/", b"system/xbin/", b"system/lib/", b"system/lib64/"];
const MAX_PROPERTIES_SIZE: usize = 1 << 20;
/// Holds an ELF header, or the longest `#!` line.
const START: u64 = 256;
const REFIT: &str = "`ota refit --arch CPU` puts this updater into a package";

/// The program that will run the script, if the package has one.
pub fn identify(package: &Package) -> Option<Binary> {
    match binary::of_package(package).ok()?? {
        Binary::Aroma => {
            match package.entry(AROMA_UPDATER).and_then(|entry| entry.read(binary::MAX_SIZE)) {
                Ok(content) => Some(binary::recognise(&content)),
                Err(_) => Some(Binary::Aroma),
            }
        }
        other => Some(other),
    }
}

pub fn check_presence(input: &Input, updater: Option<&Binary>, findings: &mut Findings) {
    let name = text::show(BINARY_ENTRY);
    match (updater, input.form) {
        (Some(Binary::Unknown), _) => findings.add(
            Finding::warning(
                "update-binary",
                "update-binary is not a program, so it must be replaced before flashing",
            )
            .help(REFIT),
        ),
        // An entry that is there but unreadable has its own finding.
        (None, Form::Zip) if input.package.entry(BINARY_ENTRY).is_err() => {
            findings.add(
                Finding::error("update-binary", format!("the package has no {name}")).help(REFIT),
            );
        }
        (None, Form::Folder) => {
            findings.add(Finding::note(
                "update-binary",
                format!("the folder has no {name}; `ota pack` adds one"),
            ));
        }
        _ => {}
    }
}

/// `seen` holds the CPUs of the programs inside block images.
pub fn check_programs(
    package: &Package,
    given: Option<Cpu>,
    mut seen: Vec<Cpu>,
    findings: &mut Findings,
) {
    let direct_children = |folder: &'static [u8]| {
        package.entries(folder).filter(move |entry| !entry.name[folder.len()..].contains(&b'/'))
    };
    seen.extend(
        PROGRAM_FOLDERS
            .into_iter()
            .flat_map(direct_children)
            .filter_map(|entry| Cpu::of(&start(&entry))),
    );
    // Firmware for signal processors is ELF too.
    seen.retain(|cpu| !matches!(cpu, Cpu::Other(_)));
    let (device, source, severity) = match (given, declared_cpu(package)) {
        (Some(cpu), _) => (vec![cpu], "--arch says", Severity::Error),
        (None, Some(cpu)) => (vec![cpu], "its build.prop says", Severity::Error),
        (None, None) => (seen, "the programs that it installs suggest", Severity::Warning),
    };
    let named =
        [BINARY_ENTRY, AROMA_UPDATER].into_iter().filter_map(|name| package.entry(name).ok());
    for entry in named.chain(package.entries(FUNCTIONS_FOLDER)) {
        let (content, name) = (start(&entry), entry.shown_name());
        let name = name.rsplit('/').next().unwrap_or_default();
        check_interpreter_line(name, &content, findings);
        let Some(cpu) = Cpu::of(&content) else { continue };
        if !device.is_empty() && !device.iter().any(|device| device.runs(cpu)) {
            // A 32-bit system may sit on a 64-bit kernel.
            let may_run = given.is_none() && device.iter().any(|&device| cpu.runs(device));
            let names: BTreeSet<_> = device.iter().map(Cpu::to_string).collect();
            let names = names.into_iter().collect::<Vec<_>>().join(" or ");
            let message =
                format!("{name} is built for {cpu}, but the device is {names}, as {source}");
            let finding = Finding::new(
                if may_run { Severity::Warning } else { severity },
                "wrong-cpu",
                message,
            );
            findings.add(finding.help(format!("recovery would show \"Error 255\"; {REFIT}")));
        }
    }
}

fn check_interpreter_line(name: &str, start: &[u8], findings: &mut Findings) {
    if binary::recognise(start) != Binary::Shell {
        return;
    }
    let first_line = start.split(|&byte| byte == b'\n').next().unwrap_or_default();
    let problem = match first_line {
        [b'#', b'!', .., b'\r'] => "its first line ends with CRLF",
        [b'#', b'!', ..] => return,
        _ => "there is a byte-order mark or white space before its `#!`",
    };
    let finding =
        Finding::error("update-binary", format!("the kernel cannot start {name}: {problem}"));
    findings.add(finding.help("save it as UTF-8 without a mark, with LF line ends"));
}

fn declared_cpu(package: &Package) -> Option<Cpu> {
    let entry = PROPERTY_ENTRIES.iter().find_map(|name| package.entry(name).ok())?;
    let content = entry.read(MAX_PROPERTIES_SIZE).ok()?;
    let (_, abi) = text::properties(text::plain(&content).ok()?)
        .find(|(key, _)| *key == b"ro.product.cpu.abi")?;
    match abi {
        b"armeabi" => Some(Cpu::Armv7),
        _ => clap::ValueEnum::from_str(&text::show(abi), false).ok(),
    }
}

/// Empty or short if the entry is damaged, which is reported elsewhere.
fn start(entry: &Entry) -> Vec<u8> {
    let mut start = Vec::new();
    let _ = entry.reader().map(|reader| reader.take(START).read_to_end(&mut start));
    start
}
