//! `ota check`: finding before flashing what would fail on the device.

mod archive;
mod arguments;
mod blocks;
mod checker;
mod entries;
mod findings;
mod generations;
mod names;
mod syntax;
mod updater;

use std::io::IsTerminal;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use annotate_snippets::Renderer;
use anyhow::Result;
use serde::Serialize;

use super::binary::{Binary, Cpu};
use super::output;
use super::reading::{Form, Input, Metadata, partitions, script};
use crate::device::virtual_device::Size;
use crate::edify::{self, MAX_SCRIPT_SIZE};
use crate::package::{self, SCRIPT_ENTRY};
use crate::text;
use checker::{Checker, Learned};
use findings::{Finding, Findings, Severity, Text};

/// What this updater forgives in a script's text, and stock updaters do not.
const FORGIVEN: [(&str, &str); 3] = [
    ("crlf", "CRLF line ends"),
    ("byte-order-mark", "a byte-order mark"),
    ("final-comment", "a last comment with no newline"),
];

/// Find what would fail on the device, before flashing
///
/// Exits 1 if there is an error, and 0 if there are only warnings or notes.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  ota check update.zip
  ota check update.zip --arch armv7 --cache-size 40M
  ota check META-INF/com/google/android/updater-script")]
pub struct Args {
    /// A zip, an unpacked folder or a bare script
    #[arg(value_name = "PACKAGE|FOLDER|SCRIPT")]
    package: PathBuf,
    /// The device's CPU [default: what the package's build.prop or programs say]
    #[arg(long)]
    arch: Option<Cpu>,
    /// The free space on the device's /cache, such as 40M
    #[arg(long, value_name = "SIZE")]
    cache_size: Option<Size>,
    /// Report as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Report {
    errors: usize,
    warnings: usize,
    findings: Vec<Finding>,
    updater: Option<String>,
    cache_needed: u64,
    stock_generations: Vec<String>,
    #[serde(skip)]
    generations: Option<String>,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let mut findings = Findings::default();
    let (updater, learned) = match Input::open(&args.package) {
        Ok(input) => check(&input, &args, &mut findings),
        Err(error) if matches!(error.downcast_ref(), None | Some(package::Error::Io(_))) => {
            return Err(error);
        }
        Err(error) => {
            findings.add(Finding::error("zip", format!("{error:#}")));
            (None, None)
        }
    };
    let generations =
        learned.as_ref().map(|learned| &learned.generations).filter(|_| !findings.has("syntax"));
    let report = Report {
        errors: findings.count(Severity::Error),
        warnings: findings.count(Severity::Warning),
        updater: updater.map(|updater| updater.to_string()),
        cache_needed: learned.as_ref().map_or(0, |learned| learned.cache_needed),
        stock_generations: generations.map(|generations| generations.names()).unwrap_or_default(),
        generations: generations.map(|generations| generations.describe()),
        findings: findings.into_sorted(),
    };
    if args.json {
        output::json(&report)?
    } else {
        report.print(&args.package)?
    }
    Ok(if report.errors == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// Gives the updater, and what was learned from the script if there is one in edify.
fn check(input: &Input, args: &Args, findings: &mut Findings) -> (Option<Binary>, Option<Learned>) {
    let package = &input.package;
    let updater = updater::identify(package);
    if input.form == Form::Zip {
        archive::check_container(package, findings);
        archive::check_content(package, findings);
    }
    let has_script = package.entry(SCRIPT_ENTRY).is_ok();
    let mut learned = None;
    if updater == Some(Binary::Shell) {
        let message = "update-binary is a shell installer, so what the package does is not checked";
        findings.add(Finding::note("shell-installer", message));
    } else if has_script {
        updater::check_presence(input, updater.as_ref(), findings);
        learned = check_script(input, args, updater.as_ref(), findings);
    } else {
        findings.add(archive::explain_missing_script(package));
        return (updater, None);
    }
    archive::check_names(package, findings);
    for link in &input.symlinks {
        let message = format!(
            "{} is a symlink, which a package cannot install; it is not checked",
            link.display()
        );
        findings.add(
            Finding::warning("symlink-entry", message).help("make it with `symlink` in the script"),
        );
    }
    let cpus = learned.as_ref().map_or(&[][..], |learned| &learned.cpus);
    updater::check_programs(package, updater.as_ref(), args.arch, cpus, findings);
    (updater, learned)
}

fn check_script(
    input: &Input,
    args: &Args,
    updater: Option<&Binary>,
    findings: &mut Findings,
) -> Option<Learned> {
    let package = &input.package;
    let content = match package.entry(SCRIPT_ENTRY).and_then(|entry| entry.read(MAX_SCRIPT_SIZE)) {
        Ok(content) => content,
        Err(error) => {
            if !findings.has("damaged-entry") {
                findings.add(Finding::error("too-large", error));
            }
            return None;
        }
    };
    let name = match input.form {
        Form::Zip => text::path(SCRIPT_ENTRY).to_owned(),
        Form::Folder => args.package.join(text::path(SCRIPT_ENTRY)),
        Form::Script => args.package.clone(),
    };
    let (text, parsed) = (Text::new(name.display().to_string(), &content), edify::parse(&content));
    let is_edify = syntax::check(&text, &parsed, findings);
    let sites = script::sites(parsed.tree.as_ref().filter(|_| is_edify)?);

    let mut learned = Learned::default();
    for (_, what) in FORGIVEN.iter().filter(|(code, _)| findings.has(code)) {
        learned.generations.rule_out(what);
    }
    if findings.has("zip64") {
        learned.generations.between(120, 120, "zip64");
    }
    let mut checker = Checker::new(&text, package, updater, findings, &mut learned);
    sites.iter().for_each(|site| checker.check(site, input.form != Form::Script));
    let for_patches = partitions::patch_cache(&sites, &partitions::used_by(&sites, package));
    learned.cache_needed = learned.cache_needed.max(for_patches);
    check_cache(input, learned.cache_needed, args.cache_size, findings);
    Some(learned)
}

fn check_cache(input: &Input, needed: u64, available: Option<Size>, findings: &mut Findings) {
    if let Some(Size(available)) = available.filter(|available| available.0 < needed) {
        let message =
            format!("the install needs {needed} bytes on /cache, and there are {available}");
        findings.add(
            Finding::error("cache", message)
                .help("build it for a smaller cache, or install a full package"),
        );
    }
    let stated = Metadata::read(&input.package).ok().and_then(|metadata| metadata.required_cache());
    if let Some(stated) = stated.filter(|&stated| stated < needed) {
        let message = format!(
            "the install needs {needed} bytes on /cache, but ota-required-cache says {stated}"
        );
        findings.add(Finding::warning("cache", message));
    }
}

impl Report {
    fn print(&self, path: &Path) -> Result<()> {
        let wants_colour = std::io::stdout().is_terminal()
            && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
        let renderer = if wants_colour { Renderer::styled() } else { Renderer::plain() };
        for finding in &self.findings {
            output::line(finding.render(&renderer) + "\n")?;
        }
        let errors =
            if self.errors == 0 { "no errors".into() } else { output::count(self.errors, "error") };
        let warnings = if self.warnings == 0 {
            String::new()
        } else {
            format!(", {}", output::count(self.warnings, "warning"))
        };
        let lines = [
            self.updater.as_ref().map(|updater| format!("update-binary: {updater}")),
            self.generations.as_ref().map(|generations| {
                format!("Stock Android updaters that could run it: {generations}")
            }),
            (self.cache_needed > 0).then(|| {
                format!(
                    "Needed on /cache: {} ({} bytes)",
                    output::size(self.cache_needed),
                    self.cache_needed
                )
            }),
            Some(format!("{}: {errors}{warnings}", path.display())),
        ];
        lines.iter().flatten().try_for_each(|line| output::line(output::printable(line)))
    }
}
