//! Running one script file, and writing down what happened.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use serde::Deserialize;

use crate::content::{self, Content};
use crate::support::zip::{Member, Zip};
use crate::support::{Folder, SCRIPT};

const DEVICE: &str = include_str!("device.toml");
const SETUP_PREFIX: &str = "#:";
const STEP_SEPARATOR: &str = "#---\n";

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Setup {
    /// Merged into the device's description.
    #[serde(default)]
    device: toml::Table,
    /// Added to the package, for this step and the later ones.
    #[serde(default)]
    entries: BTreeMap<String, Content>,
    /// Entries that get a wrong CRC in this step.
    #[serde(default)]
    damaged: Vec<String>,
    /// Written into the device's folder.
    #[serde(default)]
    files: BTreeMap<String, Content>,
    /// Replaces the step's text, for a script that cannot be written down as it is.
    script: Option<Content>,
    /// Keep the `set_progress` lines, whose number is otherwise the updater's choice.
    #[serde(default)]
    progress: bool,
    /// Partitions to list, and images to describe, afterwards.
    #[serde(default)]
    show: Vec<String>,
}

#[derive(Deserialize)]
struct Report {
    status: u8,
    pipe: Vec<String>,
    programs: Vec<Vec<String>>,
    reboots: Vec<String>,
    not_simulated: Vec<String>,
}

pub fn transcript(path: &Path) -> String {
    let folder = Folder::new();
    let mut description: toml::Table = DEVICE.parse().unwrap();
    let mut entries = BTreeMap::new();
    let mut steps = Vec::new();
    for step in fs::read_to_string(path).unwrap().split(STEP_SEPARATOR) {
        let lines = step.lines().filter_map(|line| line.strip_prefix(SETUP_PREFIX));
        let setup: Setup = toml::from_str(&lines.map(str::trim).collect::<Vec<_>>().join("\n"))
            .unwrap_or_else(|error| panic!("{}: {error}", path.display()));
        merge(&mut description, setup.device);
        folder.write("device/device.toml", description.to_string());
        for (name, content) in setup.files {
            folder.write(&format!("device/{name}"), content.bytes());
        }
        entries.extend(setup.entries.into_iter().map(|(name, content)| (name, content.bytes())));
        entries.insert(SCRIPT.into(), setup.script.map_or(step.into(), |script| script.bytes()));
        folder.write("package.zip", package(&entries, &setup.damaged));
        let mut lines = install(&folder);
        lines.retain(|line| setup.progress || !line.starts_with("set_progress "));
        setup.show.iter().for_each(|name| show(&folder, name, &mut lines));
        steps.push(lines.join("\n") + "\n");
    }
    steps.join(STEP_SEPARATOR)
}

fn merge(table: &mut toml::Table, changes: toml::Table) {
    for (key, change) in changes {
        match (table.get_mut(&key), change) {
            (Some(toml::Value::Table(inner)), toml::Value::Table(change)) => merge(inner, change),
            (_, change) => drop(table.insert(key, change)),
        }
    }
}

fn package(entries: &BTreeMap<String, Vec<u8>>, damaged: &[String]) -> Vec<u8> {
    let member = |(name, content): (&String, &Vec<u8>)| {
        let mut member = Member::stored(name, content);
        member.crc ^= u32::from(damaged.contains(name));
        member
    };
    Zip::new(entries.iter().map(member).collect::<Vec<_>>()).bytes()
}

fn install(folder: &Folder) -> Vec<String> {
    let ran = folder.ota("install package.zip --device device --json");
    let report: Report = serde_json::from_value(ran.json()).unwrap_or_else(|_| panic!("{ran:?}"));
    let mut lines = report.pipe;
    lines.extend(report.programs.iter().map(|words| format!("= program {words:?}")));
    lines.extend(report.reboots.iter().map(|target| format!("= reboot {target:?}")));
    lines.extend(report.not_simulated.iter().map(|limit| format!("= not simulated: {limit}")));
    lines.push(format!("= status {}", report.status));
    lines
}

fn show(folder: &Folder, name: &str, lines: &mut Vec<String>) {
    if name.ends_with(".img") {
        let image = folder.read(&format!("device/{name}"));
        lines.push(format!("= {name}: {}", content::describe(&image)));
    } else {
        lines.push(format!("= {name}:"));
        let listing = folder.ota(&format!("files --device device {name}"));
        lines.extend(listing.succeeds().lines().map(|line| format!("  {line}")));
    }
}
