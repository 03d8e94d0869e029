//! Restarting the machine, and switching it off.

use std::path::Path;

use nix::sys::statfs::{FsType, TMPFS_MAGIC, statfs};

use super::{Linux, is_on, system};
use crate::device::{Device, Error, properties};

const MACHINE: &str = "the machine";
const SECONDS_FOR_INIT: u64 = 5;
const RAMFS_MAGIC: FsType = FsType(0x8584_58f6_u32 as _);
const SIGNS_OF_RECOVERY: [&str; 4] =
    ["/default.prop", "/prop.default", "/etc/recovery.fstab", "/system/etc/recovery.fstab"];

/// Returns only if the machine stays up.
pub fn reboot(machine: &Linux, target: &[u8]) -> Error {
    let object = Path::new(MACHINE);
    if !is_recovery() {
        return Error::other("reboot", object, "it does not look like a device in recovery");
    }
    nix::unistd::sync();
    let is_quiescent = machine.property(b"ro.boot.quiescent").is_ok_and(|value| is_on(&value));
    match properties::set(machine, b"sys.powerctl", &power_request(target, is_quiescent)) {
        // Before Android 4.4, init stores the property and does nothing.
        Ok(()) => machine.sleep(SECONDS_FOR_INIT),
        Err(error) => log::info!("rebooting without init: {error}"),
    }
    release_volumes(machine);
    Error::new("reboot", object, system::restart(target))
}

/// Returns only if the machine stays up.
#[cfg(feature = "recovery")]
pub fn power_off(machine: &Linux) -> Error {
    release_volumes(machine);
    Error::new("power off", Path::new(MACHINE), system::power_off())
}

/// Others' mounts are only synced: remounting them would reach beyond a mount namespace.
fn release_volumes(machine: &Linux) {
    for point in machine.own_mounts().drain(..).rev() {
        if let Err(errno) = nix::mount::umount(&point) {
            log::info!("{} stays mounted: {}", point.display(), errno.desc());
        }
    }
    nix::unistd::sync();
}

/// A script that is run on a workstation by mistake must not restart it.
fn is_recovery() -> bool {
    SIGNS_OF_RECOVERY.iter().any(|path| Path::new(path).exists())
        || statfs("/")
            .is_ok_and(|root| [RAMFS_MAGIC, TMPFS_MAGIC].contains(&root.filesystem_type()))
}

pub fn power_request(target: &[u8], is_quiescent: bool) -> Vec<u8> {
    let stays_dark = is_quiescent && !matches!(target, b"bootloader" | b"fastboot");
    [&b"reboot,"[..], target, if stays_dark { b",quiescent" } else { b"" }].concat()
}
