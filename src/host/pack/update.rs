//! A package in the making: the parts of its script, its entries and its metadata.

use std::collections::BTreeMap;
use std::path::PathBuf;

use super::content::Content;
use super::generation::Generation;
use super::partition::Partition;
use super::script::{Script, quote};
use super::workers::Workers;
use crate::host::zip_writer::Method;

/// Assumed when neither the build nor the user tells.
pub const USUAL_CACHE_SIZE: u64 = 32 << 20;

/// What the work may use on this machine.
pub struct Means {
    pub workers: Workers,
    /// For temporary files. It is the output's folder, since /tmp may be in memory.
    pub scratch: PathBuf,
}

/// How a two-step package gets the new recovery running before it installs.
pub struct TwoStep {
    pub misc: Partition,
    pub boot: Partition,
    pub recovery: Partition,
    /// The entry of the recovery image that starts from the boot partition.
    pub first_image: &'static str,
}

pub struct Update {
    pub generation: Generation,
    /// Refuses other devices and builds.
    pub guards: Script,
    /// Checks all that the install relies on, and changes nothing.
    pub verify: Script,
    pub install: Script,
    /// Comes after the user's own lines.
    pub finish: Script,
    /// Conditions that all hold until the first block is written.
    pub untouched: Vec<String>,
    pub two_step: Option<TwoStep>,
    pub metadata: BTreeMap<&'static str, String>,
    pub entries: BTreeMap<Vec<u8>, (Content, Method)>,
    pub cache_needed: u64,
}

impl Update {
    pub fn new(generation: Generation) -> Self {
        Self {
            generation,
            guards: Script::default(),
            verify: Script::default(),
            install: Script::default(),
            finish: Script::default(),
            untouched: Vec::new(),
            two_step: None,
            metadata: BTreeMap::new(),
            entries: BTreeMap::new(),
            cache_needed: 0,
        }
    }

    pub fn add(&mut self, name: impl Into<Vec<u8>>, content: impl Into<Content>) {
        self.entries.insert(name.into(), (content.into(), Method::Deflate));
    }

    pub fn add_stored(&mut self, name: impl Into<Vec<u8>>, content: impl Into<Content>) {
        self.entries.insert(name.into(), (content.into(), Method::Store));
    }

    pub fn need_cache(&mut self, bytes: u64) {
        self.cache_needed = self.cache_needed.max(bytes);
    }

    pub fn require_product(&mut self, product: &str) {
        let mut properties = vec!["getprop(\"ro.product.device\")"];
        if self.generation < Generation::ANDROID_4_4 {
            properties.push("getprop(\"ro.build.product\")");
        }
        let tests: Vec<_> =
            properties.iter().map(|value| format!("{value} == {}", quote(product))).collect();
        let message = self
            .generation
            .coded(3004, &format!("This package is for {product} devices; this one is "));
        self.guards.require_showing(tests.join(" ||\n    "), &message, properties[0]);
        self.metadata.insert("pre-device", product.to_owned());
    }

    /// Records the kind of package, in the keys that Android has from version 7.
    pub fn describe(&mut self, block_based: bool) {
        if self.generation >= Generation::ANDROID_7 {
            self.metadata.insert("ota-type", if block_based { "BLOCK" } else { "FILE" }.into());
            self.metadata.insert("ota-required-cache", self.cache_needed.to_string());
        }
    }

    pub fn metadata_text(&self) -> String {
        self.metadata.iter().map(|(key, value)| format!("{key}={value}\n")).collect()
    }

    pub fn script(&self, extra: &Script) -> Script {
        let mut script = Script::default();
        script.lines(&self.guards);
        if let Some(two_step) = &self.two_step {
            script.lines(format!("if {} == \"2/3\" then", two_step.stage()));
            two_step.recovery.write(&mut script, "recovery.img");
            two_step.reboot(&mut script, "3/3", "recovery");
            script.lines("else");
        }
        script.lines(&self.verify);
        self.check_cache(&mut script);
        if let Some(two_step) = &self.two_step {
            script.lines(format!("if {} != \"3/3\" then", two_step.stage()));
            two_step.boot.write(&mut script, two_step.first_image);
            two_step.reboot(&mut script, "2/3", "");
            script.lines("else");
        }
        [&self.install, extra, &self.finish].into_iter().for_each(|part| script.lines(part));
        if let Some(two_step) = &self.two_step {
            two_step.set_stage(&mut script, "");
            script.lines("endif;\nendif;");
        }
        script
    }

    fn check_cache(&self, script: &mut Script) {
        if self.cache_needed == 0 {
            return;
        }
        let mut enough = format!("apply_patch_space(\"{}\")", self.cache_needed);
        if !self.untouched.is_empty() {
            // An interrupted update has its stashes in that space, and must be let to finish.
            enough += &format!(" ||\n    !({})", self.untouched.join(" &&\n    "));
        }
        let failure = format!("This update needs {} free bytes on /cache.", self.cache_needed);
        script.require(enough, &self.generation.coded(3006, &failure));
    }
}

impl TwoStep {
    fn stage(&self) -> String {
        format!("get_stage({})", self.misc.device_expression())
    }

    fn set_stage(&self, script: &mut Script, stage: &str) {
        script.assert(format_args!("set_stage({}, \"{stage}\")", self.misc.device_expression()));
    }

    fn reboot(&self, script: &mut Script, stage: &str, target: &str) {
        self.set_stage(script, stage);
        script
            .statement(format_args!("reboot_now({}, \"{target}\")", self.misc.device_expression()));
    }
}
