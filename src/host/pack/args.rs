//! The command line of `ota pack`.

use std::num::NonZeroUsize;
use std::path::PathBuf;

use super::input::Input;
use crate::device::virtual_device::Size;
use crate::host::binary::Cpu;

const EXAMPLES: &str = "\
Examples:
  ota pack -k keys/release new-target_files.zip full.zip
  ota pack --block -i old-target_files.zip new-target_files.zip incremental.zip
  ota pack --arch armv7 --partition /dev/block/mmcblk0p2 rootfs/ full.zip
  ota pack --arch armv7 --partition /dev/block/mmcblk0p2 -i old.img new.img incremental.zip";

const WITHOUT_ANDROID: &str = "For folders and images";
/// Below this, hardly any block could be moved.
const SMALLEST_CACHE: u64 = 64 << 10;

/// Build a full or incremental package from target-files, a folder or an image
#[derive(clap::Args)]
#[command(after_help = EXAMPLES, override_usage = "ota pack [OPTIONS] <INPUT> <OUTPUT>")]
pub struct Args {
    /// A target-files zip, a folder, or a raw or sparse partition image
    pub input: PathBuf,

    /// The package to write
    #[arg(value_name = "OUTPUT", required_unless_present = "output")]
    pub package: Option<PathBuf>,

    /// The package to write, as an option
    #[arg(short, long, value_name = "FILE", conflicts_with = "package")]
    pub output: Option<PathBuf>,

    /// Make an incremental package that updates this older input of the same kind
    #[arg(short, long, value_name = "OLD", alias = "incremental_from")]
    pub incremental_from: Option<PathBuf>,

    /// Sign with BASE.pk8 and BASE.x509.pem
    #[arg(short, long, value_name = "BASE", alias = "package_key")]
    pub key: Option<PathBuf>,

    /// Use this file as the updater [default: the build's OTA/bin/updater]
    #[arg(short, long, value_name = "FILE")]
    pub binary: Option<PathBuf>,

    /// Use our updater for this CPU
    #[arg(long, conflicts_with = "binary")]
    pub arch: Option<Cpu>,

    /// Run this script text after the install, before unmounting
    #[arg(short, long, value_name = "FILE", alias = "extra_script")]
    pub extra_script: Option<PathBuf>,

    /// Format /data after the install
    #[arg(short, long, alias = "wipe_user_data")]
    pub wipe_user_data: bool,

    /// Let a full package install over a newer build
    #[arg(short, long, alias = "no_prereq")]
    pub no_prereq: bool,

    /// Install the new recovery first, and let it do the rest
    #[arg(short = '2', long, alias = "two_step")]
    pub two_step: bool,

    /// Update by block, not by file (always so from Android 8, and for images)
    #[arg(long)]
    pub block: bool,

    /// The size of /cache, such as 64M [default: the build's cache_size, or 32M]
    #[arg(long, value_name = "SIZE", value_parser = cache_size)]
    pub cache_size: Option<u64>,

    /// Install only where ro.product.device has this value [default: the build's]
    #[arg(long, value_name = "NAME", value_parser = product)]
    pub product: Option<String>,

    /// How many threads to work on [default: one for each core]
    #[arg(short = 't', long, value_name = "N", alias = "worker_threads")]
    pub worker_threads: Option<NonZeroUsize>,

    /// Report as JSON
    #[arg(long)]
    pub json: bool,

    /// The partition to update: a block device's path, or MTD:<name>. A full package erases it
    #[arg(long, value_name = "DEVICE", value_parser = device, help_heading = WITHOUT_ANDROID)]
    pub partition: Option<String>,

    /// Where a folder's partition is mounted [default: /system]
    #[arg(long, value_name = "PATH", value_parser = mount_point, help_heading = WITHOUT_ANDROID)]
    pub mount_point: Option<String>,

    /// Owners and modes for a folder, in lines such as "system/bin/sh 0 2000 755"
    #[arg(long, value_name = "FILE", help_heading = WITHOUT_ANDROID)]
    pub fs_config: Option<PathBuf>,

    /// The blocks of each file in the image, in lines such as "/bin/sh 12-15 20"
    #[arg(long, value_name = "FILE", requires = "old_map", help_heading = WITHOUT_ANDROID)]
    pub map: Option<PathBuf>,

    /// The same for the old image
    #[arg(long, value_name = "FILE", requires_all = ["map", "incremental_from"], help_heading = WITHOUT_ANDROID)]
    pub old_map: Option<PathBuf>,
}

impl Args {
    /// An option that was given but would have no effect on this input.
    pub fn misplaced_option(&self, input: &Input) -> Option<&'static str> {
        let android = matches!(input, Input::TargetFiles(_));
        let folder = matches!(input, Input::Folder(_));
        let image = matches!(input, Input::Image(_));
        let generated = android || folder || image;
        let by_block =
            image && !self.partition.as_ref().is_some_and(|device| device.starts_with("MTD:"));
        let options = [
            ("--wipe-user-data", self.wipe_user_data, android),
            ("--two-step", self.two_step, android),
            ("--no-prereq", self.no_prereq, android),
            ("--block", self.block, android || by_block),
            ("--partition", self.partition.is_some(), folder || image),
            ("--mount-point", self.mount_point.is_some(), folder),
            ("--fs-config", self.fs_config.is_some(), folder),
            ("--map", self.map.is_some(), by_block),
            ("--incremental-from", self.incremental_from.is_some(), generated),
            ("--extra-script", self.extra_script.is_some(), generated),
            ("--product", self.product.is_some(), generated),
            ("--cache-size", self.cache_size.is_some(), generated),
        ];
        options.into_iter().find(|&(_, given, applies)| given && !applies).map(|(name, ..)| name)
    }
}

fn cache_size(text: &str) -> Result<u64, &'static str> {
    let Size(size) = text.parse()?;
    (size >= SMALLEST_CACHE).then_some(size).ok_or("expected at least 64K")
}

fn product(text: &str) -> Result<String, &'static str> {
    let plain = !text.is_empty() && !text.contains(char::is_control);
    plain.then(|| text.into()).ok_or("expected a name on one line")
}

fn device(text: &str) -> Result<String, &'static str> {
    let named =
        text.strip_prefix("MTD:").or(text.strip_prefix('/')).is_some_and(|rest| !rest.is_empty());
    named.then(|| text.into()).ok_or("expected a path such as /dev/block/mmcblk0p2, or MTD:<name>")
}

fn mount_point(text: &str) -> Result<String, &'static str> {
    // Scripts compare mount points as text.
    let point = text.trim_end_matches('/');
    let plain = |rest: &str| rest.split('/').all(|part| !matches!(part, "" | "." | ".."));
    let usable = point.strip_prefix('/').is_some_and(plain);
    usable
        .then(|| point.into())
        .ok_or("expected a folder below the recovery's root, such as /system")
}
