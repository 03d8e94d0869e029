//! Faults of the zip itself.

use memchr::memmem;

use super::findings::{Finding, Findings};
use crate::host::reading::{Scriptless, entries};
use crate::host::signing::Signature;
use crate::host::{output, progress};
use crate::package::{Entry, Package, SCRIPT_ENTRY};
use crate::source::at_most;
use crate::text;

const LOCAL_HEADER: &[u8; 4] = b"PK\x03\x04";
const END_RECORD: &[u8] = b"PK\x05\x06";
const ZIP64_LOCATOR: &[u8] = b"PK\x06\x07";
const ZIP64_LOCATOR_SIZE: usize = 20;
/// The end record, its longest comment, and the locator before them.
const TAIL: usize = 22 + 0xffff + ZIP64_LOCATOR_SIZE;

/// Reads every entry to its end.
pub fn check_content(package: &Package, findings: &mut Findings) {
    let bar = progress::bytes("Reading", package.source().size());
    for entry in package.entries(b"").filter(|entry| !entry.is_folder()) {
        if let Err(error) = entry.verify() {
            findings.add(
                Finding::error("damaged-entry", error).help("download or build the package again"),
            );
        }
        bar.inc(entry.compressed_size());
    }
    drop(bar);
    if Signature::of(package).0 == Signature::Broken {
        let finding = Finding::warning("signature", "the package was changed after it was signed");
        findings.add(
            finding.help("a recovery that checks signatures refuses it; run `ota sign` again"),
        );
    }
}

/// What some recoveries cannot open, though this updater can.
pub fn check_container(package: &Package, findings: &mut Findings) {
    let source = package.source();
    let (mut start, mut tail) = ([0; 4], vec![0; at_most(source.size(), TAIL)]);
    let tail_offset = source.size() - tail.len() as u64;
    let read = source
        .read_exact_at(&mut start, 0)
        .and_then(|()| source.read_exact_at(&mut tail, tail_offset));
    if let Err(error) = read {
        return findings.add(Finding::error("zip", error));
    }
    if &start != LOCAL_HEADER && package.entries(b"").next().is_some() {
        findings.add(Finding::warning(
            "zip",
            "the zip has other data in front, and stock recoveries refuse that",
        ));
    }
    let locator =
        memmem::rfind(&tail, END_RECORD).and_then(|end| end.checked_sub(ZIP64_LOCATOR_SIZE));
    if locator.is_some_and(|at| tail[at..].starts_with(ZIP64_LOCATOR)) {
        findings.add(Finding::warning(
            "zip64",
            "the package uses zip64, which stock recoveries open only from Android 12",
        ));
    }
    if source.size() >= 1 << 31 {
        let size = output::size(source.size());
        findings.add(Finding::warning(
            "zip-size",
            format!("the package has {size}, and a 32-bit recovery may not open more than 2 GiB"),
        ));
    }
    for name in package.duplicates() {
        let finding = Finding::warning(
            "duplicate-entry",
            format!("\"{}\" is in the zip twice", text::show(name)),
        );
        findings
            .add(finding.help("the first is used, and recoveries from Android 8 refuse the zip"));
    }
}

pub fn check_names(package: &Package, findings: &mut Findings) {
    let mut report = |code, is_odd: fn(&[u8]) -> bool, problem, help| {
        let mut odd = package.entries(b"").filter(|entry| is_odd(&entry.name));
        if let Some(first) = odd.next() {
            let message = format!("{} {problem}", first_of(&first, odd.count()));
            findings.add(Finding::warning(code, message).help(help));
        }
    };
    report(
        "backslash",
        |name| name.contains(&b'\\'),
        "has a backslash, which does not separate folders",
        REPACK,
    );
    report(
        "entry-name",
        |name| !entries::is_printable_ascii(name),
        "is not printable ASCII",
        "stock recoveries up to Android 7 refuse the whole zip",
    );
    report(
        "entry-name",
        leaves_its_folder,
        "has `..` in its path",
        "rename it; `package_extract_dir` refuses such a name",
    );
}

pub const REPACK: &str = "zip it again with `/` between folders, as `ota pack FOLDER` does";

pub fn leaves_its_folder(name: &[u8]) -> bool {
    name.split(|&byte| byte == b'/').any(|part| part == b"..")
}

fn first_of(first: &Entry, others: usize) -> String {
    match others {
        0 => format!("the name \"{}\"", first.shown_name()),
        _ => format!("the name \"{}\" (like {others} more)", first.shown_name()),
    }
}

/// Why a package has no script, as far as its other entries tell.
pub fn explain_missing_script(package: &Package) -> Finding {
    let wanted = text::show(SCRIPT_ENTRY);
    let forward = |entry: &Entry| entry.shown_name().replace('\\', "/");
    let find =
        |fits: &dyn Fn(&str) -> bool| package.entries(b"").find(|entry| fits(&forward(entry)));
    if let Some(entry) = find(&|name| name == wanted) {
        let message =
            format!("recovery cannot find \"{}\": its name has backslashes", entry.shown_name());
        Finding::error("backslash", message).help(REPACK)
    } else if let Some(entry) = find(&|name| name.ends_with(&format!("/{wanted}"))) {
        let name = forward(&entry);
        let folder = &name[..name.len() - wanted.len()];
        Finding::error(
            "wrapping-folder",
            format!(
                "the package is wrapped in the folder \"{folder}\", so recovery finds no script"
            ),
        )
        .help("zip the content of that folder, so that META-INF is at the top")
    } else if let Some(entry) =
        find(&|name| name.to_lowercase().starts_with(&wanted.to_lowercase()))
    {
        Finding::error("no-script", format!("the package has no {wanted}"))
            .help(format!("rename \"{}\"", entry.shown_name()))
    } else {
        match Scriptless::of(package) {
            Some(kind @ Scriptless::Amend) => Finding::error("amend", kind)
                .help("later recoveries do not read it; write an edify updater-script"),
            Some(kind) => Finding::error("no-script", kind),
            None => Finding::error("no-script", format!("the package has no {wanted}")),
        }
    }
}
