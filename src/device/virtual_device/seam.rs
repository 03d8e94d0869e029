//! The virtual device as a [`Device`]. Syncs do nothing, since its power never fails.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use nix::errno::Errno;

use super::namespace::LastLink;
use super::{Event, RAMDISK, VirtualDevice};
use crate::device::{
    At, Device, Error, Extent, File, Finished, Flash, Format, Metadata, Mount, MtdPartition, Open,
    Program, Result,
};
use crate::text;

impl Device for VirtualDevice {
    fn open(&self, path: &Path, how: Open) -> Result<Box<dyn File>> {
        let mut state = self.state();
        let opened = state.open(path, how).at("open", path);
        let of_the_kernel = path.starts_with("/sys") || path.starts_with("/proc");
        if of_the_kernel && how != Open::Read && opened.as_ref().is_err_and(Error::is_missing) {
            let path = path.display();
            state.not_simulated(format!(
                "the kernel's {path} is not simulated; {RAMDISK}{path} can stand in"
            ));
        }
        opened
    }

    fn metadata(&self, path: &Path) -> Result<Metadata> {
        self.state().metadata(path, LastLink::Follow).at("examine", path)
    }

    fn link_metadata(&self, path: &Path) -> Result<Metadata> {
        self.state().metadata(path, LastLink::Keep).at("examine", path)
    }

    fn resolve(&self, path: &Path) -> Result<PathBuf> {
        Ok(self.state().existing(path, LastLink::Follow).at("resolve", path)?.path)
    }

    fn list(&self, folder: &Path) -> Result<Vec<OsString>> {
        self.state().list(folder).at("list", folder)
    }

    fn make_folder(&self, path: &Path, mode: u32) -> Result<()> {
        self.state().make_folder(path, mode).at("make the folder", path)
    }

    fn symlink(&self, target: &Path, link: &Path) -> Result<()> {
        self.state().symlink(target, link).at("make the symlink", link)
    }

    fn rename(&self, from: &Path, to: &Path) -> Result<()> {
        self.state().rename(from, to).at("rename", from)
    }

    fn remove_file(&self, path: &Path) -> Result<()> {
        self.state().remove_file(path).at("remove", path)
    }

    fn remove_folder(&self, path: &Path) -> Result<()> {
        self.state().remove_folder(path).at("remove", path)
    }

    fn set_owner(&self, path: &Path, uid: Option<u32>, gid: Option<u32>) -> Result<()> {
        self.state().set_owner(path, uid, gid).at("change the owner of", path)
    }

    fn set_mode(&self, path: &Path, mode: u32) -> Result<()> {
        let mut state = self.state();
        (state.existing(path, LastLink::Follow))
            .and_then(|place| state.edit(&place, |record| record.mode = mode & 0o7777))
            .at("change the mode of", path)
    }

    fn set_time(&self, path: &Path, seconds: u32) -> Result<()> {
        self.state().set_time(path, seconds).at("set the time of", path)
    }

    fn attribute(&self, path: &Path, name: &str) -> Result<Option<Vec<u8>>> {
        let state = self.state();
        let place = state.existing(path, LastLink::Keep).at("read an attribute of", path)?;
        Ok(state.record(&place).attribute(name))
    }

    fn set_attribute(&self, path: &Path, name: &str, value: Option<&[u8]>) -> Result<()> {
        let mut state = self.state();
        (state.existing(path, LastLink::Keep))
            .and_then(|place| state.edit(&place, |record| record.set_attribute(name, value)))
            .at("set an attribute of", path)
    }

    fn sync_folder(&self, folder: &Path) -> Result<()> {
        self.sync_volume(folder)
    }

    fn sync_volume(&self, path: &Path) -> Result<()> {
        self.state().existing(path, LastLink::Follow).map(drop).at("sync", path)
    }

    fn sync_all(&self) -> Result<()> {
        Ok(())
    }

    fn free_space(&self, path: &Path) -> Result<u64> {
        let place = self.state().existing(path, LastLink::Follow);
        Ok(place.at("measure the free space of", path)?.mounted.space.free())
    }

    fn files_in_use(&self) -> Vec<PathBuf> {
        Vec::new()
    }

    fn mount(&self, mount: &Mount, options: &[u8]) -> Result<()> {
        self.state().mount(mount, options)
    }

    fn unmount(&self, point: &Path) -> Result<()> {
        self.state().unmount(point).at("unmount", point)
    }

    fn mounts(&self) -> Result<Vec<Mount>> {
        let namespace = &self.state().namespace;
        let all = [&namespace.root].into_iter().chain(&namespace.mounts);
        Ok(all.map(|mounted| mounted.mount.clone()).collect())
    }

    fn is_busy(&self, block_device: &Path) -> Result<bool> {
        let state = self.state();
        match state.disk_at(block_device).at("examine", block_device) {
            Err(error) if error.is(Errno::ENOTBLK) => Ok(false),
            disk => Ok(state.is_mounted(&disk?.name)),
        }
    }

    fn format(&self, request: &Format<'_>) -> Result<()> {
        let mut state = self.state();
        let disk = state.disk_at(request.block_device).at("format", request.block_device)?;
        state.format(&disk, request)
    }

    fn mtd_partitions(&self) -> Result<Vec<MtdPartition>> {
        Ok(self.state().chips.iter().map(|chip| chip.partition()).collect())
    }

    fn open_flash(&self, partition: &MtdPartition) -> Result<Box<dyn Flash>> {
        match self.state().chips.get(partition.number as usize) {
            Some(chip) => Ok(Box::new(chip.clone())),
            None => Err(Error::new("open", text::path(&partition.name), Errno::ENODEV)),
        }
    }

    fn mapped(&self, name: &str) -> Result<Option<PathBuf>> {
        Ok(self.state().mapped.get(name).map(|mapping| mapping.path()))
    }

    fn map(&self, name: &str, extents: &[Extent]) -> Result<PathBuf> {
        self.state().map(name, extents).at("map", Path::new(name))
    }

    fn unmap(&self, name: &str) -> Result<()> {
        self.state().unmap(name)
    }

    fn property(&self, name: &[u8]) -> Result<Vec<u8>> {
        let state = self.state();
        let value = str::from_utf8(name).ok().and_then(|name| {
            state.description.properties.get(name).or_else(|| state.records.build.get(name))
        });
        Ok(value.cloned().unwrap_or_default().into_bytes())
    }

    fn run(&self, program: &Program<'_>) -> Result<Finished> {
        let words = [program.path.as_os_str()].into_iter().chain(program.arguments.iter().copied());
        self.state().events.push(Event::Program(words.map(ToOwned::to_owned).collect()));
        Ok(Finished::NotRun)
    }

    fn reboot(&self, target: &[u8]) -> Result<()> {
        self.state().events.push(Event::Reboot(target.to_vec()));
        Ok(())
    }

    fn sleep(&self, _seconds: u64) {}
}
