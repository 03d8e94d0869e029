//! Packages from the target-files of an Android build.

mod boot_image;
mod dynamic;
mod partitions;
mod recovery_patch;
mod target_files;

use anyhow::{Context, Result, ensure};

pub use self::target_files::TargetFiles;
use super::args::Args;
use super::generation::Generation;
use super::script::quote;
use super::update::{Means, TwoStep, USUAL_CACHE_SIZE, Update};
use super::whole_image;
use crate::host::output;
use crate::host::reading::MISC_INFO;

/// The share of the progress bar that boot takes; the other partitions have the rest.
const BOOT_SHARE: f64 = 0.1;

struct Job<'a> {
    old: Option<&'a TargetFiles>,
    new: &'a TargetFiles,
    /// The build whose recovery runs the package, and so names the partitions.
    running: &'a TargetFiles,
    cache_size: u64,
    means: &'a Means,
}

pub fn pack(
    old: Option<&TargetFiles>,
    new: &TargetFiles,
    args: &Args,
    means: &Means,
) -> Result<Update> {
    let running = old.unwrap_or(new);
    let cache_size = args.cache_size.or(running.size("cache_size")?).filter(|&size| size > 0);
    let job = Job { old, new, running, cache_size: cache_size.unwrap_or(USUAL_CACHE_SIZE), means };
    let block_based = args.block || new.generation >= Generation::ANDROID_8_0;
    let mut update = Update::new(new.generation);
    job.warn_of_omissions();
    job.warn_of_downgrade();
    job.guard(&mut update, args)?;
    if args.two_step {
        job.add_two_step(&mut update)?;
    }
    if args.wipe_user_data {
        job.add_wipe(&mut update)?;
    }
    if block_based { job.add_images(&mut update) } else { job.add_files(&mut update) }?;
    job.add_boot(&mut update)?;
    update.describe(block_based);
    job.describe(&mut update)?;
    Ok(update)
}

impl Job<'_> {
    fn warn_of_omissions(&self) {
        if self.new.tree.file("META/releasetools.py").is_some()
            || self.new.tree.below("RADIO").files().next().is_some()
        {
            output::warning(
                "the build's releasetools.py is not run, and the firmware in RADIO/ is not packed",
            );
        }
    }

    /// More often than not, the two builds were given in the wrong order.
    fn warn_of_downgrade(&self) {
        let time =
            |build: &TargetFiles| build.property("ro.build.date.utc").ok()?.parse::<u64>().ok();
        if self.old.and_then(time).zip(time(self.new)).is_some_and(|(old, new)| new < old) {
            output::warning("the build after -i is the newer one, so this is a downgrade");
        }
    }

    fn guard(&self, update: &mut Update, args: &Args) -> Result<()> {
        if self.old.is_none() && !args.no_prereq {
            let (time, recovery) =
                (self.new.property("ro.build.date.utc")?, "getprop(\"ro.build.date.utc\")");
            ensure!(time.parse::<u64>().is_ok(), "ro.build.date.utc is \"{time}\", not a number");
            let date = self.new.property("ro.build.date").unwrap_or(time);
            let message =
                format!("This package, of {date}, cannot be installed over the newer build of ");
            update.guards.require_showing(
                format_args!("!less_than_int(\"{time}\", {recovery})"),
                &update.generation.coded(3003, &message),
                "getprop(\"ro.build.date\")",
            );
        }
        let product = self.running.product("device")?;
        update.require_product(args.product.as_deref().unwrap_or(product));
        if let Ok(other) = self.new.product("device")
            && other != product
        {
            output::warning(format_args!(
                "the old build is for {product}, and the new one for {other}"
            ));
        }
        if update.generation >= Generation::ANDROID_6 {
            if let Some(old) = self.old {
                update.guards.print(&format!("Source: {}", old.fingerprint()?));
            }
            update.guards.print(&format!("Target: {}", self.new.fingerprint()?));
        }
        Ok(())
    }

    /// The new fingerprint is accepted too, so that an interrupted update can finish.
    fn require_source(&self, update: &mut Update, old: &TargetFiles, actual: &str) -> Result<()> {
        let (from, to) = (old.fingerprint()?, self.new.fingerprint()?);
        let message = format!("This package updates {from}; this device has ");
        update.verify.print("Verifying current system...");
        update.verify.require_showing(
            format_args!("{actual} == {} ||\n    {actual} == {}", quote(&from), quote(&to)),
            &update.generation.coded(3001, &message),
            actual,
        );
        Ok(())
    }

    fn add_two_step(&self, update: &mut Update) -> Result<()> {
        ensure!(
            self.new.is_set("multistage_support") || self.new.generation >= Generation::ANDROID_5_0,
            "this build's updater cannot run two-step packages: {MISC_INFO} lacks multistage_support"
        );
        let misc = self.running.partition("misc")?;
        ensure!(!misc.mtd, "a two-step package needs /misc on eMMC, not on MTD");
        let recovery = self.new.bootable("recovery")?.context("the build has no recovery image")?;
        self.new
            .check_fits("boot", recovery.len() as u64)
            .context("recovery must start from boot")?;
        update.add("recovery.img", recovery);
        let mut first_image = "recovery.img";
        let special = "recovery-two-step.img";
        if let Some(image) =
            self.new.image(special).or(self.new.tree.file(format!("OTA/{special}")))
        {
            first_image = special;
            update.add(special, image.clone());
        }
        let (boot, recovery) =
            (self.running.partition("boot")?, self.running.partition("recovery")?);
        update.two_step = Some(TwoStep { misc, boot, recovery, first_image });
        Ok(())
    }

    /// Comes last: the package itself may lie on /data, and a failed update should cost no data.
    fn add_wipe(&self, update: &mut Update) -> Result<()> {
        update.finish.print("Erasing user data...");
        self.running.partition("data")?.format(&mut update.finish, update.generation);
        if update.generation >= Generation::ANDROID_7 {
            update.metadata.insert("ota-wipe", "yes".into());
        }
        Ok(())
    }

    fn add_boot(&self, update: &mut Update) -> Result<()> {
        let Some(new) = self.new.bootable("boot")? else {
            ensure!(
                update.two_step.is_none(),
                "a two-step package overwrites boot, and the build has no boot image"
            );
            output::warning("the build has no boot image, so the package leaves boot alone");
            return Ok(());
        };
        // The first of two steps has overwritten boot.
        let old = self.old.filter(|_| update.two_step.is_none());
        let old = old.map(|old| old.bootable("boot")).transpose()?.flatten();
        let boot = self.running.partition("boot")?;
        update.install.progress(BOOT_SHARE, 5);
        match old {
            Some(old) if old == new => {}
            Some(old) => whole_image::change(update, &boot, &old, &new, self.cache_size)?,
            None => whole_image::write(update, &boot, &new),
        }
        Ok(())
    }

    fn describe(&self, update: &mut Update) -> Result<()> {
        let (generation, metadata) = (update.generation, &mut update.metadata);
        metadata.insert("post-build", self.new.fingerprint()?);
        metadata.extend(
            self.old.map(TargetFiles::fingerprint).transpose()?.map(|old| ("pre-build", old)),
        );
        let number = "ro.build.version.incremental";
        let copied = [
            ("post-timestamp", Generation::ANDROID_2_3, Some(self.new), "ro.build.date.utc"),
            ("pre-build-incremental", Generation::ANDROID_7, self.old, number),
            ("post-build-incremental", Generation::ANDROID_7, Some(self.new), number),
            ("post-sdk-level", Generation::ANDROID_9, Some(self.new), "ro.build.version.sdk"),
            (
                "post-security-patch-level",
                Generation::ANDROID_9,
                Some(self.new),
                "ro.build.version.security_patch",
            ),
        ];
        for (key, since, build, property) in copied {
            let value = build
                .filter(|_| generation >= since)
                .and_then(|build| build.property(property).ok());
            metadata.extend(value.map(|value| (key, value.to_owned())));
        }
        Ok(())
    }
}
