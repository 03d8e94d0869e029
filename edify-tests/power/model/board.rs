//! Describing the device that a test starts from.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::machine::{Kernel, Machine, Mounted};
use super::state::{Chip, Content, Disk, ERASED, EraseBlock, Node, Span, State, Volume};
use crate::device::{Device, FlashGeometry, Open, parent};

/// A machine with every volume mounted at `/<name>`, so that a test can fill it.
pub struct Board(Machine);

impl Board {
    /// Small, so that a small image takes several erase blocks.
    pub const ERASE_BLOCK: usize = 8192;
    pub const PAGE: usize = 2048;

    /// It has a /cache of that many bytes, which is mounted at every boot.
    pub fn new(cache: u64) -> Self {
        let ramdisk = volume("rootfs".into(), "rootfs", 1 << 30);
        let board = Self(Machine::boot(State { volumes: vec![ramdisk], ..State::default() }));
        let board = board.folder("/tmp").folder("/sys/block").volume("cache", "ext4", cache);
        board.kernel().state.boot_mounts.push(("/cache".into(), 1));
        board.folder("/cache/recovery")
    }

    /// Goes on with a finished board. Of its volumes, only /cache is mounted.
    pub fn resume(state: State) -> Self {
        Self(Machine::boot(state))
    }

    pub fn device(&self) -> &dyn Device {
        &self.0
    }

    pub fn property(self, name: &str, value: &str) -> Self {
        self.kernel().state.properties.insert(name.into(), value.into());
        self
    }

    /// Makes mounts of that type fail as they do without its driver.
    pub fn without_driver(self, file_system: &str) -> Self {
        self.property("model.kernel_lacks", file_system)
    }

    pub fn folder(self, path: impl AsRef<Path>) -> Self {
        self.device().make_folders(path.as_ref()).unwrap();
        self
    }

    pub fn file(self, path: &str, content: impl AsRef<[u8]>) -> Self {
        let board = self.folder(parent(path.as_ref()));
        board
            .device()
            .open(path.as_ref(), Open::Replace)
            .unwrap()
            .write_all_at(content.as_ref(), 0)
            .unwrap();
        board
    }

    /// A block device at `/dev/block/<name>` that starts with `content`.
    pub fn disk(self, name: &str, content: &[u8], size: usize) -> Self {
        let path = Path::new("/dev/block").join(name);
        let board = self.folder(parent(&path));
        let bytes = Arc::new([content, &vec![0; size - content.len()]].concat());
        let mut kernel = board.kernel();
        let whole = Span { disk: kernel.state.disks.len(), start: 0, len: size };
        kernel.create(&path, Node::new(Content::Device(vec![whole]), 0o600)).unwrap();
        kernel.state.disks.push(Disk { path, bytes });
        drop(kernel);
        board
    }

    /// A file system on `/dev/block/<name>`.
    pub fn volume(self, name: &str, file_system: &str, capacity: u64) -> Self {
        let source = Path::new("/dev/block").join(name);
        self.disk(name, b"", 4096).mount(name, volume(source, file_system, capacity))
    }

    /// A NAND partition with `content` in its good blocks.
    pub fn nand(self, name: &str, content: &[u8], blocks: usize, bad: &[usize]) -> Self {
        let mut pieces = content.chunks(Self::ERASE_BLOCK);
        let block = |number| {
            let is_bad = bad.contains(&number);
            let mut bytes =
                if is_bad { vec![0xba; 9] } else { pieces.next().unwrap_or_default().to_vec() };
            bytes.resize(Self::ERASE_BLOCK, if bytes.is_empty() { ERASED } else { 0 });
            EraseBlock { bytes: Arc::new(bytes), unreadable_from: None, is_bad, wear: None }
        };
        let geometry = FlashGeometry {
            blocks: blocks as u32,
            block_size: Self::ERASE_BLOCK,
            page_size: Self::PAGE,
        };
        let chip = Chip {
            name: name.into(),
            geometry,
            blocks: (0..blocks).map(block).collect(),
            can_mark_bad: true,
            volume: None,
        };
        let number = self.kernel().state.chips.len();
        self.kernel().state.chips.push(chip);
        self.disk(&format!("mtdblock{number}"), b"", 0)
    }

    /// A file system on a NAND partition.
    pub fn nand_volume(self, name: &str, file_system: &str, capacity: u64) -> Self {
        let board = self.nand(name, b"", 2, &[]);
        let mut kernel = board.kernel();
        let source = kernel.state.disks.last().unwrap().path.clone();
        kernel.state.chip_mut(name).volume = Some(kernel.state.volumes.len());
        drop(kernel);
        board.mount(name, volume(source, file_system, capacity))
    }

    /// The device, switched off with everything synced.
    pub fn finish(self) -> State {
        self.kernel().state.clone()
    }

    fn mount(self, name: &str, volume: Volume) -> Self {
        let point = Path::new("/").join(name);
        let board = self.folder(&point);
        let mut kernel = board.kernel();
        let mounted = Mounted { point, volume: kernel.state.volumes.len() };
        kernel.mounts.push(mounted);
        kernel.state.volumes.push(volume);
        drop(kernel);
        board
    }

    fn kernel(&self) -> std::sync::MutexGuard<'_, Kernel> {
        self.0.kernel()
    }
}

fn volume(source: PathBuf, file_system: &str, capacity: u64) -> Volume {
    Volume {
        source,
        file_system: file_system.into(),
        capacity,
        root: Some(0),
        nodes: vec![Node::folder(0o755)],
    }
}
