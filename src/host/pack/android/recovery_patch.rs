//! The files with which a booted system rebuilds its recovery partition from boot.
//! Builds from Android 5 have them already; for earlier ones the package supplies them.

use anyhow::Result;

use super::target_files::TargetFiles;
use crate::hash::Sha1;
use crate::host::pack::diff;
use crate::host::pack::files::Volume;
use crate::host::pack::generation::Generation;
use crate::host::pack::tree::{Kind, Node};

const PATCH: &str = "recovery-from-boot.p";
const SCRIPT: &str = "etc/install-recovery.sh";
const BONUS: &str = "etc/recovery-resource.dat";
/// All that Android 2.3 compares.
const HEADER: usize = 2048;

#[derive(PartialEq)]
struct Ingredients {
    boot: Vec<u8>,
    recovery: Vec<u8>,
    bonus: Option<Vec<u8>>,
}

impl Ingredients {
    fn of(build: &TargetFiles) -> Result<Option<Self>> {
        let in_system = |path| build.tree.file(format!("SYSTEM/{path}"));
        if build.generation >= Generation::ANDROID_5_0 || in_system(PATCH).is_some() {
            return Ok(None);
        }
        let bonus = in_system(BONUS).filter(|_| build.generation >= Generation::ANDROID_4_2);
        let bonus = bonus.map(|bonus| bonus.read()).transpose()?;
        let images = build.bootable("boot")?.zip(build.bootable("recovery")?);
        Ok(images.map(|(boot, recovery)| Self { boot, recovery, bonus }))
    }

    fn patch(&self) -> Result<Vec<u8>> {
        let bonus = self.bonus.as_deref().unwrap_or_default();
        let patch = match diff::imgdiff(&self.boot, &self.recovery, bonus)? {
            Some(patch) => patch,
            None => diff::bsdiff(&self.boot, &self.recovery)?,
        };
        diff::prove(&patch, &self.boot, &self.recovery, bonus)?;
        Ok(patch)
    }

    fn script(&self, build: &TargetFiles) -> Result<String> {
        let (boot, recovery) =
            (build.partition("boot")?.spec(), build.partition("recovery")?.spec());
        let whole = build.generation >= Generation::ANDROID_4_0;
        let checked = self.recovery.get(..HEADER).filter(|_| !whole).unwrap_or(&self.recovery);
        let [(boot_size, from), (size, to), (checked_size, checked)] =
            [&self.boot, &self.recovery, checked].map(|image| (image.len(), Sha1::of(image)));
        let bonus =
            if self.bonus.is_some() { format!("-b /system/{BONUS} ") } else { String::new() };
        Ok(format!(
            "#!/system/bin/sh
if ! applypatch -c {recovery}:{checked_size}:{checked}; then
  log -t recovery \"Installing new recovery image\"
  applypatch {bonus}{boot}:{boot_size}:{from} {recovery} {to} {size} {from}:/system/{PATCH}
else
  log -t recovery \"Recovery image already installed\"
fi
"
        ))
    }
}

/// Adds the two files to the system volume. They are sent whole unless the device's still fit.
pub fn add(system: &mut Volume, old: Option<&TargetFiles>, new: &TargetFiles) -> Result<()> {
    let (before, after) = (old.map(Ingredients::of).transpose()?.flatten(), Ingredients::of(new)?);
    let file = |content: Vec<u8>, mode| Node { kind: Kind::File(content.into()), mode };
    if let (Some(old), Some(_)) = (&mut system.old, &before) {
        // Another tool may have made the device's files, so they are not offered for patching.
        for path in [PATCH, SCRIPT] {
            old.insert(path.as_bytes(), file(Vec::new(), 0))?;
        }
    }
    let Some(ingredients) = &after else { return Ok(()) };
    let (patch, script) = (ingredients.patch()?, ingredients.script(new)?);
    for (path, node) in [(PATCH, file(patch, 0o644)), (SCRIPT, file(script.into(), 0o544))] {
        if let Some(old) = system.old.as_mut().filter(|_| before == after) {
            old.insert(path.as_bytes(), node.clone())?;
        }
        system.new.insert(path.as_bytes(), node)?;
        system.recovery_files.push(path);
    }
    Ok(())
}
