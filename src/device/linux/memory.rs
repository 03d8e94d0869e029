//! How much memory this process may still take.

use std::fs;
use std::path::Path;

use nix::sys::resource::{Resource, getrlimit};
use nix::sys::sysinfo::sysinfo;

use crate::text;

/// The least of what the machine, the control group and the process limits allow, in bytes.
pub fn available_memory() -> u64 {
    let read = |path| fs::read(path).unwrap_or_default();
    let machine = reclaimable(&read("/proc/meminfo"))
        .or_else(|| sysinfo().ok().map(|machine| machine.ram_unused()));
    // The limits have 32 bits in some C libraries.
    let limits = [Resource::RLIMIT_AS, Resource::RLIMIT_DATA]
        .map(|resource| getrlimit(resource).ok().map(|(soft, _)| soft as _));
    let group = group_limit(Path::new("/sys/fs/cgroup"), &read("/proc/self/cgroup"));
    let address_space = usize::MAX as u64 / 2;
    [machine, group].into_iter().chain(limits).flatten().fold(address_space, u64::min)
}

pub fn reclaimable(meminfo: &[u8]) -> Option<u64> {
    let field = |name: &str| {
        let value =
            text::lines(meminfo).find_map(|(_, line)| line.strip_prefix(name.as_bytes()))?;
        text::decimal::<u64>(text::words(value).next()?)
    };
    // Before Linux 3.14. "Cached" would also count the ramdisk, which cannot be given back.
    let estimate = || ["MemFree:", "Active(file):", "Inactive(file):"].into_iter().map(field).sum();
    Some(field("MemAvailable:").or_else(estimate)?.saturating_mul(1024))
}

/// The lowest limit of our group and those above it, in either version of control groups.
pub fn group_limit(root: &Path, memberships: &[u8]) -> Option<u64> {
    let limit = |(_, line)| {
        let (controllers, group) = text::split_once(text::split_once(line, b':')?.1, b':')?;
        let (top, file) = match controllers {
            b"" => (root.to_owned(), "memory.max"),
            b"memory" => (root.join("memory"), "memory.limit_in_bytes"),
            _ => return None,
        };
        let read = |group| text::decimal(fs::read(top.join(group).join(file)).ok()?.trim_ascii());
        text::path(group.strip_prefix(b"/")?).ancestors().filter_map(read).min()
    };
    text::lines(memberships).filter_map(limit).min()
}
