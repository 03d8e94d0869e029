//! What init would have loaded, for a system that has no property area.

use std::path::Path;
use std::sync::Once;

use super::ACTION;
use crate::device::{Device, Error, Result};
use crate::text;

const FILES: [&str; 2] = ["/default.prop", "/prop.default"];
const MAX_SIZE: usize = 4 << 20;

pub(super) fn get(device: &dyn Device, name: &[u8]) -> Result<Vec<u8>> {
    static NOTICE: Once = Once::new();
    NOTICE.call_once(|| {
        log::info!("no property area; reading {} and the kernel command line", FILES.join(", "));
    });
    if let Some(value) = from_command_line(device, name)? {
        return Ok(value);
    }
    let mut found = Vec::new();
    for path in FILES.map(Path::new) {
        let content = device.read_if_present(path, MAX_SIZE)?.unwrap_or_default();
        let content =
            text::plain(&content).map_err(|error| Error::other(ACTION, path, error.to_string()))?;
        for (_, value) in text::properties(content).filter(|&(key, _)| key == name) {
            found = value.to_vec();
            // A read-only property keeps its first value.
            if name.starts_with(b"ro.") {
                return Ok(found);
            }
        }
    }
    Ok(found)
}

fn from_command_line(device: &dyn Device, name: &[u8]) -> Result<Option<Vec<u8>>> {
    let Some(parameter) = name.strip_prefix(b"ro.boot.") else { return Ok(None) };
    let key = [b"androidboot.", parameter, b"="].concat();
    let line = device.read_if_present(Path::new("/proc/cmdline"), MAX_SIZE)?.unwrap_or_default();
    Ok(text::words(&line).find_map(|word| word.strip_prefix(&key[..])).map(<[u8]>::to_vec))
}
