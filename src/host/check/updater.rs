//! Whether the package's programs can start on the device.

use std::collections::BTreeSet;

use super::findings::{Finding, Findings, Severity};
use crate::host::binary::{self, AROMA_UPDATER, Binary, Cpu};
use crate::host::reading::{Form, Input, entries};
use crate::package::{BINARY_ENTRY, Entry, FUNCTIONS_FOLDER, Package};
use crate::{builtins, text};

const PROPERTY_ENTRIES: [&[u8]; 3] =
    [b"system/build.prop", b"system/system/build.prop", b"build.prop"];
const PROGRAM_FOLDERS: [&[u8]; 4] =
    [b"system/bin/", b"system/xbin/", b"system/lib/", b"system/lib64/"];
const MAX_PROPERTIES_SIZE: usize = 1 << 20;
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

/// What is known of the device's CPU.
struct DeviceCpu {
    /// It is one of these. Empty if nothing is known.
    candidates: Vec<Cpu>,
    is_given: bool,
    evidence: &'static str,
    severity: Severity,
}

impl DeviceCpu {
    fn of(package: &Package, given: Option<Cpu>, in_images: &[Cpu]) -> Self {
        let (candidates, evidence, severity) = match (given, declared_cpu(package)) {
            (Some(cpu), _) => (vec![cpu], "--arch says", Severity::Error),
            (None, Some(cpu)) => (vec![cpu], "its build.prop says", Severity::Error),
            (None, None) => (
                installed_cpus(package, in_images),
                "the programs that it installs suggest",
                Severity::Warning,
            ),
        };
        Self { candidates, is_given: given.is_some(), evidence, severity }
    }

    fn judge(&self, program: &str, cpu: Cpu) -> Option<Finding> {
        if self.candidates.is_empty() || self.candidates.iter().any(|device| device.runs(cpu)) {
            return None;
        }
        // A 32-bit system may sit on a 64-bit kernel.
        let may_run = !self.is_given && self.candidates.iter().any(|&device| cpu.runs(device));
        let names: BTreeSet<_> = self.candidates.iter().map(Cpu::to_string).collect();
        let (names, evidence) = (Vec::from_iter(names).join(" or "), self.evidence);
        Some(Finding::new(
            if may_run { Severity::Warning } else { self.severity },
            "wrong-cpu",
            format!("{program} is built for {cpu}, but the device is {names}, as {evidence}"),
        ))
    }
}

/// `in_images` holds the CPUs of the programs inside block images.
pub fn check_programs(
    package: &Package,
    updater: Option<&Binary>,
    given: Option<Cpu>,
    in_images: &[Cpu],
    findings: &mut Findings,
) {
    let device = DeviceCpu::of(package, given, in_images);
    for entry in [BINARY_ENTRY, AROMA_UPDATER].iter().filter_map(|name| package.entry(name).ok()) {
        let (start, name) = (entries::start(&entry), entry.shown_name());
        let name = name.rsplit('/').next().unwrap_or_default();
        check_interpreter_line(name, &start, findings);
        if let Some(finding) = Cpu::of(&start).and_then(|cpu| device.judge(name, cpu)) {
            findings.add(finding.help(format!("recovery would show \"Error 255\"; {REFIT}")));
        }
    }
    for entry in package.entries(FUNCTIONS_FOLDER) {
        check_function(&entry, &device, updater.and_then(Binary::cpu), findings);
    }
}

fn check_function(
    entry: &Entry,
    device: &DeviceCpu,
    updater: Option<Cpu>,
    findings: &mut Findings,
) {
    let (start, name) = (entries::start(entry), &entry.name[FUNCTIONS_FOLDER.len()..]);
    let function = format!("the function `{}`", text::excerpt(name));
    if builtins::find(name).is_some() {
        let message = format!("{function} is a standard one, so the package's own is never run");
        return findings.add(Finding::warning("vendor-function", message));
    }
    check_interpreter_line(&function, &start, findings);
    let Some(cpu) = Cpu::of(&start) else { return };
    let against_updater = || {
        let updater =
            updater.filter(|updater| device.candidates.is_empty() && !updater.goes_with(cpu))?;
        let message = format!("{function} is built for {cpu}, but update-binary for {updater}");
        Some(Finding::error("wrong-cpu", message))
    };
    if let Some(finding) = device.judge(&function, cpu).or_else(against_updater) {
        findings.add(finding);
    }
}

fn check_interpreter_line(name: &str, start: &[u8], findings: &mut Findings) {
    if let (Binary::Shell, Some(fault)) = (binary::recognise(start), binary::start_fault(start)) {
        let finding =
            Finding::error("update-binary", format!("the kernel cannot start {name}: {fault}"));
        findings.add(finding.help("save it as UTF-8 without a mark, with LF line ends"));
    }
}

fn installed_cpus(package: &Package, in_images: &[Cpu]) -> Vec<Cpu> {
    let direct_children = |folder: &'static [u8]| {
        package.entries(folder).filter(move |entry| !entry.name[folder.len()..].contains(&b'/'))
    };
    let files = PROGRAM_FOLDERS.into_iter().flat_map(direct_children);
    let cpus = files.filter_map(|entry| Cpu::of(&entries::start(&entry)));
    // Firmware for signal processors is ELF too.
    cpus.chain(in_images.iter().copied()).filter(|cpu| !matches!(cpu, Cpu::Other(_))).collect()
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
