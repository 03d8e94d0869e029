//! A file's owner, mode, label and capabilities, taken together.

use std::path::Path;

use nix::errno::Errno;

use super::{CAPABILITY_ATTRIBUTE, Device, LABEL_ATTRIBUTE, Metadata, Result};

/// What a file passes on to its patched successor.
pub struct Attributes {
    mode: u32,
    owner: (u32, u32),
    extended: Vec<(&'static str, Vec<u8>)>,
}

impl Attributes {
    pub const OF_PARTITION: Self = Self { mode: 0o644, owner: (0, 0), extended: Vec::new() };

    pub fn of(device: &dyn Device, path: &Path) -> Result<Self> {
        let path = device.resolve(path)?;
        let Metadata { mode, uid, gid, .. } = device.metadata(&path)?;
        let mut extended = Vec::new();
        for name in [LABEL_ATTRIBUTE, CAPABILITY_ATTRIBUTE] {
            extended.extend(device.attribute(&path, name)?.map(|value| (name, value)));
        }
        Ok(Self { mode, owner: (uid, gid), extended })
    }

    /// In this order, because a change of owner clears setuid and capabilities.
    pub fn give(&self, device: &dyn Device, path: &Path) -> Result<()> {
        device.set_owner(path, Some(self.owner.0), Some(self.owner.1))?;
        device.set_mode(path, self.mode)?;
        for (name, value) in &self.extended {
            match device.set_attribute(path, name, Some(value)) {
                // /cache may have no attributes, or a policy that forbids this label there.
                Err(error) if error.is_unsupported() || error.is(Errno::EACCES) => {
                    log::warn!("{error}")
                }
                other => other?,
            }
        }
        Ok(())
    }
}
