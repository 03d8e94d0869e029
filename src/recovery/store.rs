//! Where a request waits across reboots: the control block in misc, and the command file.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::volumes::Volumes;
use super::{Console, Error, Request, logs};
use crate::device;
use crate::storage::misc::ControlBlock;
use crate::storage::{RawPartition, raw_partition};
use crate::text;

const BOOT_RECOVERY: &[u8] = b"boot-recovery";
const FIRST_LINE: &[u8] = b"recovery\n";
const COMMAND_FILE: &str = "command";
const LONGEST_COMMAND: usize = 64 << 10;

pub struct Store<'a> {
    volumes: &'a Volumes<'a>,
    /// Its name or path in recovery.fstab.
    misc: Option<&'a Path>,
    /// The arguments that this start has put in the control block.
    armed: Option<Vec<u8>>,
    /// Whether the command file may hold a request.
    uses_file: bool,
}

impl<'a> Store<'a> {
    pub fn open(volumes: &'a Volumes<'a>, console: &mut Console<'_>) -> Self {
        let misc = volumes.at(Path::new("/misc")).map(|volume| volume.device.as_path());
        misc.inspect(|path| volumes.wait_for(path));
        let uses_file = logs::folder(volumes).map_err(|error| console.warn(error)).is_ok();
        Self { volumes, misc, armed: None, uses_file }
    }

    pub fn has_control_block(&self) -> bool {
        self.misc.is_some()
    }

    /// The command line comes first, then the control block, then the command file.
    pub fn choose(&self, given: &Request, console: &mut Console<'_>) -> Result<Request, Error> {
        let block = self.read_block().unwrap_or_else(|error| {
            console.warn(error);
            None
        });
        let block = block.map(|(_, block)| block).unwrap_or_default();
        if !block.stage.is_empty() {
            console.print(&format!("Stage {}", text::show(&block.stage)));
        }
        // The block's command does not matter: a package that installs in steps clears it.
        let stored = match (request_in(&block), self.read_file()) {
            (Ok(first), second) if first.is_empty() => second,
            // These two are our own notes, from where the block was not to be rewritten.
            (Ok(first), Ok(second)) if first.retry_count > 0 && second.follows(&first) => {
                Ok(second)
            }
            (Ok(first), Ok(second)) if first.retry_count > 0 => Ok(first.counting(&second)),
            (first, _) => first,
        };
        let request = match stored {
            stored if given.is_empty() => stored?,
            // An init script gives the same command line at every start, without the count.
            Ok(stored) => given.counting(&stored),
            Err(_) => given.clone(),
        };
        for argument in &request.unknown {
            console.warn(format_args!("ignoring the argument {:?}", text::excerpt(argument)));
        }
        Ok(request)
    }

    /// Makes every later boot start recovery with this request.
    pub fn arm(&mut self, request: &Request) -> device::Result<()> {
        let lines = request.to_lines();
        let Some((misc, mut block)) = self.read_block()? else { return self.write_file(&lines) };
        // On raw flash, a cut during a rewrite empties the block, and a half-updated system
        // would boot. So there the command file has a copy, and keeps the count.
        let is_flash = matches!(misc, RawPartition::Mtd(_));
        let only_counts = block.command == BOOT_RECOVERY
            && request_in(&block).is_ok_and(|old| old.retry_count > 0 && old.is_like(request));
        if !(is_flash && only_counts && self.write_file(&lines).is_ok()) {
            // A note left from an earlier install must not pass for one about this install.
            if self.read_file().is_ok_and(|note| note.follows(request)) {
                self.remove_file()?;
            }
            block.command = BOOT_RECOVERY.into();
            block.arguments = [FIRST_LINE, &lines].concat();
            block.write(self.volumes.device, &misc)?;
            if is_flash && let Err(error) = self.write_file(&lines) {
                log::warn!("{error}");
            }
        }
        self.armed = Some(block.arguments);
        Ok(())
    }

    /// Stores what is left after an install. On raw flash it spares the block if it can.
    pub fn advance(&mut self, rest: &Request) -> device::Result<()> {
        let can_spare = self.read_block()?.is_some_and(|(misc, block)| {
            matches!(misc, RawPartition::Mtd(_))
                && block.command == BOOT_RECOVERY
                && request_in(&block).is_ok_and(|old| old.retry_count > 0 && rest.follows(&old))
        });
        if can_spare && self.write_file(&rest.to_lines()).is_ok() { Ok(()) } else { self.arm(rest) }
    }

    /// Whether the updater has called `reboot_now`, which clears the command and nothing else.
    /// The reboot may end the updater before it ends us, and that is no failure.
    pub fn is_suspended(&self) -> bool {
        self.read_block().ok().flatten().is_some_and(|(_, block)| {
            block.command.is_empty() && Some(block.arguments) == self.armed
        })
    }

    /// Withdraws the request. The control block goes last, since it is what leads back here.
    pub fn clear(&self) -> device::Result<()> {
        let removed = if self.uses_file { self.remove_file() } else { Ok(()) };
        match self.read_block()? {
            Some((misc, block)) if block != ControlBlock::default() => {
                ControlBlock::default().write(self.volumes.device, &misc).and(removed)
            }
            _ => removed,
        }
    }

    fn read_block(&self) -> device::Result<Option<(RawPartition, ControlBlock)>> {
        let Some(name) = self.misc else { return Ok(None) };
        let misc = raw_partition(self.volumes.device, name.as_os_str().as_bytes())?;
        let block = ControlBlock::read(self.volumes.device, &misc)?;
        Ok(Some((misc, block)))
    }

    fn read_file(&self) -> Result<Request, Error> {
        if !self.uses_file {
            return Ok(Request::default());
        }
        let path = logs::folder(self.volumes)?.join(COMMAND_FILE);
        let lines = self.volumes.device.read_if_present(&path, LONGEST_COMMAND)?;
        Request::from_lines(&lines.unwrap_or_default())
    }

    fn write_file(&mut self, lines: &[u8]) -> device::Result<()> {
        logs::write(self.volumes, COMMAND_FILE, lines)?;
        self.uses_file = true;
        Ok(())
    }

    pub fn remove_file(&self) -> device::Result<()> {
        let path = logs::folder(self.volumes)?.join(COMMAND_FILE);
        match self.volumes.device.remove_if_present(&path)? {
            true => self.volumes.device.sync_parent(&path),
            false => Ok(()),
        }
    }
}

fn request_in(block: &ControlBlock) -> Result<Request, Error> {
    Request::from_lines(block.arguments.strip_prefix(FIRST_LINE).unwrap_or_default())
}
