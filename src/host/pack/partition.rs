//! A partition as a script names, mounts, formats and writes it.

use super::generation::Generation;
use super::script::{Script, quote};

#[derive(Clone, Default)]
pub struct Partition {
    /// Such as `system`; it names the package's entries too.
    pub name: String,
    pub mount_point: String,
    pub file_system: String,
    /// A path, or the name of an MTD or logical partition.
    pub device: String,
    pub mtd: bool,
    pub logical: bool,
    /// The file system's size; negative for that much less than the partition, 0 for all of it.
    pub length: i64,
    pub mount_options: String,
}

impl Partition {
    pub fn kind(&self) -> &'static str {
        if self.mtd { "MTD" } else { "EMMC" }
    }

    /// The start of a partition spec for `apply_patch`.
    pub fn spec(&self) -> String {
        format!("{}:{}", self.kind(), self.device)
    }

    pub fn device_expression(&self) -> String {
        let device = quote(&self.device);
        if self.logical { format!("map_partition({device})") } else { device }
    }

    /// Some recoveries have mounted it already.
    pub fn mount(&self, script: &mut Script, generation: Generation) {
        let point = quote(&self.mount_point);
        let mut arguments = format!("{}, {point}", self.volume());
        if generation >= Generation::ANDROID_5_0 {
            arguments += &format!(", {}", quote(&self.mount_options));
        }
        let failure = format!("Cannot mount {}.", self.mount_point);
        script.require(format_args!("is_mounted({point}) || mount({arguments})"), &failure);
    }

    pub fn unmount(&self, script: &mut Script) {
        script.statement(format_args!(
            "ifelse(is_mounted({0}), unmount({0}))",
            quote(&self.mount_point)
        ));
    }

    pub fn format(&self, script: &mut Script, generation: Generation) {
        let mut arguments = self.volume();
        if generation >= Generation::ANDROID_4_0 {
            arguments += &format!(", \"{}\"", self.length);
        }
        if generation >= Generation::ANDROID_4_1 {
            arguments += &format!(", {}", quote(&self.mount_point));
        }
        self.unmount(script);
        script.require(
            format_args!("format({arguments})"),
            &format!("Cannot format {}.", self.mount_point),
        );
    }

    /// Writes a package entry to it as a raw image.
    pub fn write(&self, script: &mut Script, entry: &str) {
        let (device, copy) = (self.device_expression(), quote(format!("/tmp/{entry}")));
        let entry = quote(entry);
        script.assert(if self.mtd {
            format!("package_extract_file({entry}, {copy}),\n    write_raw_image({copy}, {device}),\n    delete({copy})")
        } else {
            format!("package_extract_file({entry}, {device})")
        });
    }

    fn volume(&self) -> String {
        format!("{}, \"{}\", {}", quote(&self.file_system), self.kind(), self.device_expression())
    }
}
