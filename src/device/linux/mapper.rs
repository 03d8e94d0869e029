//! Logical partitions, through the kernel's device-mapper.

use std::fs;
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::thread::sleep;
use std::time::Duration;

use nix::errno::Errno;
use nix::libc::{self, major, minor};
use nix::sys::stat::{Mode, SFlag, mknod};

use super::system::{MAPPER_HEADER, MapperCommand, ask_mapper};
use crate::device::{At, Error, Extent, Result};

const CONTROL_NODES: [&str; 2] = ["/dev/device-mapper", "/dev/mapper/control"];
const NODE_FOLDER: &str = "/dev/block";
const UEVENTD: [&str; 2] = ["/sbin/ueventd", "/system/bin/ueventd"];

// Fields of `struct dm_ioctl`.
const DATA_START_AT: usize = 16;
const TARGET_COUNT_AT: usize = 20;
const FLAGS_AT: usize = 28;
const DEVICE_AT: usize = 40;
const NAME_AT: usize = 48;
const NAME_SIZE: usize = 128;
const INTERFACE_VERSION: u32 = 4;
const SUSPENDED: u32 = 0x2;
const ACTIVE: u32 = 0x20;
/// The size of `struct dm_target_spec`.
const TARGET_HEADER: usize = 40;

pub fn mapped(name: &str) -> Result<Option<PathBuf>> {
    let object = Path::new(name);
    let Some(mapper) = Mapper::open(name)? else { return Ok(None) };
    match mapper.status().at("look up", object)? {
        Some(status) if status.flags & ACTIVE == 0 => Ok(None),
        Some(status) if status.flags & SUSPENDED != 0 => {
            Err(Error::other("use", object, "it is suspended"))
        }
        Some(status) => provide_node(status.device).map(Some),
        None => Ok(None),
    }
}

pub fn map(name: &str, extents: &[Extent]) -> Result<PathBuf> {
    let object = Path::new(name);
    let table = table(extents, device_number)?;
    let mapper = Mapper::open(name)?
        .ok_or_else(|| Error::other("map", object, "this kernel offers no device-mapper"))?;
    // A run that was killed may have left a device without a table.
    if mapper.status().at("map", object)?.is_some_and(|status| status.flags & ACTIVE == 0) {
        mapper.remove().at("map", object)?;
    }
    let created = mapper.ask(MapperCommand::Create).at("map", object)?;
    let finish = || {
        mapper.send(MapperCommand::LoadTable, extents.len() as u32, &table).at("map", object)?;
        mapper.ask(MapperCommand::Resume).at("map", object)?;
        provide_node(created.device)
    };
    finish().inspect_err(|_| {
        if let Err(errno) = mapper.remove() {
            log::warn!("the half-made device {name} stays: {}", errno.desc());
        }
    })
}

pub fn unmap(name: &str) -> Result<()> {
    let object = Path::new(name);
    let Some(mapper) = Mapper::open(name)? else { return Ok(()) };
    let Some(status) = mapper.status().at("unmap", object)? else { return Ok(()) };
    mapper.remove().at("unmap", object)?;
    // The next device may get this number, and a late ueventd would then delete its node.
    let node = node_path(status.device);
    if !wait_for_ueventd(|| !node.exists()) {
        let _ = fs::remove_file(&node);
    }
    Ok(())
}

struct Mapper<'a> {
    control: fs::File,
    name: &'a str,
}

struct Status {
    flags: u32,
    device: libc::dev_t,
}

impl<'a> Mapper<'a> {
    fn open(name: &'a str) -> Result<Option<Self>> {
        let Some(path) = CONTROL_NODES.iter().map(Path::new).find(|path| path.exists()) else {
            return Ok(None);
        };
        let control = fs::OpenOptions::new().read(true).write(true).open(path).at("open", path)?;
        Ok(Some(Self { control, name }))
    }

    fn status(&self) -> nix::Result<Option<Status>> {
        match self.ask(MapperCommand::Status) {
            Err(Errno::ENXIO) => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    /// Whatever watches for new devices may have this one open for a moment.
    fn remove(&self) -> nix::Result<()> {
        let mut outcome = Ok(());
        wait_until(|| {
            outcome = self.ask(MapperCommand::Remove).map(drop);
            outcome != Err(Errno::EBUSY)
        });
        outcome
    }

    fn ask(&self, command: MapperCommand) -> nix::Result<Status> {
        self.send(command, 0, &[])
    }

    fn send(&self, command: MapperCommand, targets: u32, table: &[u8]) -> nix::Result<Status> {
        let mut request = header(self.name, targets)?;
        request.extend_from_slice(table);
        ask_mapper(&self.control, command, &mut request)?;
        Ok(Status {
            flags: u32::from_ne_bytes(std::array::from_fn(|at| request[FLAGS_AT + at])),
            device: u64::from_ne_bytes(std::array::from_fn(|at| request[DEVICE_AT + at])) as _,
        })
    }
}

pub fn header(name: &str, targets: u32) -> nix::Result<Vec<u8>> {
    // With an empty name the kernel would go by device number instead.
    if !(1..NAME_SIZE).contains(&name.len()) || name.contains('\0') {
        return Err(Errno::EINVAL);
    }
    let mut header = vec![0; MAPPER_HEADER];
    for (at, value) in
        [(0, INTERFACE_VERSION), (DATA_START_AT, MAPPER_HEADER as u32), (TARGET_COUNT_AT, targets)]
    {
        header[at..][..4].copy_from_slice(&value.to_ne_bytes());
    }
    header[NAME_AT..][..name.len()].copy_from_slice(name.as_bytes());
    Ok(header)
}

/// One `struct dm_target_spec` and its parameters for each extent, end to end.
pub fn table(extents: &[Extent], name_of: impl Fn(&Path) -> Result<String>) -> Result<Vec<u8>> {
    let mut table = Vec::new();
    let mut start = 0u64;
    for extent in extents {
        let (kind, sectors, parameters) = match extent {
            Extent::Linear { device, first_sector, sectors } => {
                ("linear", *sectors, format!("{} {first_sector}", name_of(device)?))
            }
            Extent::Zero { sectors } => ("zero", *sectors, String::new()),
        };
        let at = table.len();
        let size = (TARGET_HEADER + parameters.len() + 1).next_multiple_of(8);
        table.extend(start.to_ne_bytes());
        table.extend(sectors.to_ne_bytes());
        table.extend(0u32.to_ne_bytes());
        table.extend((size as u32).to_ne_bytes());
        table.extend(kind.as_bytes());
        table.resize(at + TARGET_HEADER, 0);
        table.extend(parameters.as_bytes());
        table.resize(at + size, 0);
        start = start.saturating_add(sectors);
    }
    Ok(table)
}

/// `major:minor`, which unlike a path needs no quoting.
fn device_number(path: &Path) -> Result<String> {
    let node = fs::metadata(path).at("find", path)?;
    if !node.file_type().is_block_device() {
        return Err(Error::new("map a part of", path, Errno::ENOTBLK));
    }
    Ok(format!("{}:{}", major(node.rdev() as _), minor(node.rdev() as _)))
}

fn node_path(device: libc::dev_t) -> PathBuf {
    Path::new(NODE_FOLDER).join(format!("dm-{}", minor(device)))
}

fn provide_node(device: libc::dev_t) -> Result<PathBuf> {
    let path = node_path(device);
    let is_there = || {
        fs::metadata(&path).is_ok_and(|node| {
            node.file_type().is_block_device() && node.rdev() as libc::dev_t == device
        })
    };
    let make = || -> io::Result<()> {
        fs::create_dir_all(NODE_FOLDER)?;
        let _ = fs::remove_file(&path);
        match mknod(&path, SFlag::S_IFBLK, Mode::S_IRUSR | Mode::S_IWUSR, device) {
            Err(Errno::EEXIST) if is_there() => Ok(()),
            outcome => Ok(outcome?),
        }
    };
    if !wait_for_ueventd(is_there) {
        make().at("make the node", &path)?;
    }
    Ok(path)
}

/// Android's ueventd makes and removes the nodes. Without it, waiting is pointless.
fn wait_for_ueventd(is_done: impl Fn() -> bool) -> bool {
    is_done() || UEVENTD.iter().any(|path| Path::new(path).exists()) && wait_until(is_done)
}

/// Gives up after a second.
fn wait_until(mut is_done: impl FnMut() -> bool) -> bool {
    (0..50).any(|attempt| {
        if attempt > 0 {
            sleep(Duration::from_millis(20));
        }
        is_done()
    })
}
