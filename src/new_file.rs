//! A workstation file that has no name until it is complete, so that an interrupted program
//! leaves nothing behind.

use std::fs::File;
use std::io::{self, Seek};
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use nix::fcntl::{AT_FDCWD, AtFlags, OFlag};
use nix::sys::signal::{SigSet, SigmaskHow, Signal};
use nix::unistd::linkat;
use tempfile::{PathPersistError, TempPath};

pub struct NewFile {
    file: File,
    folder: PathBuf,
    mode: u32,
}

impl NewFile {
    /// A file that will get a name in `folder`. The umask applies to `mode`.
    pub fn new(folder: &Path, mode: u32) -> io::Result<Self> {
        let mut options = File::options();
        options.read(true).write(true).mode(mode).custom_flags(OFlag::O_TMPFILE.bits());
        let file = match options.open(folder) {
            Ok(file) => file,
            // Where a file system cannot do that, this makes a file and deletes its name.
            Err(error) => tempfile::tempfile_in(folder).map_err(|_| error)?,
        };
        Ok(Self { file, folder: folder.to_owned(), mode })
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    /// Gives it its name, in place of any other file.
    pub fn replace(self, path: &Path) -> io::Result<()> {
        self.name(|temporary| temporary.persist(path))
    }

    /// Gives it its name, unless something has that name.
    pub fn create_new(self, path: &Path) -> io::Result<()> {
        self.name(|temporary| temporary.persist_noclobber(path))
    }

    /// Only a rename can replace a file, and that takes a temporary name. Ctrl-C waits until
    /// that name is gone again.
    fn name(self, rename: impl FnOnce(TempPath) -> Result<(), PathPersistError>) -> io::Result<()> {
        let held = [Signal::SIGHUP, Signal::SIGINT, Signal::SIGQUIT, Signal::SIGTERM];
        let before = SigSet::from_iter(held).thread_swap_mask(SigmaskHow::SIG_BLOCK)?;
        let temporary = self.link().or_else(|_| self.copy());
        let named = temporary.and_then(|temporary| Ok(rename(temporary)?));
        before.thread_set_mask()?;
        named
    }

    /// Fails without /proc, and for a file whose name was deleted.
    fn link(&self) -> io::Result<TempPath> {
        let open = PathBuf::from(format!("/proc/self/fd/{}", self.file.as_raw_fd()));
        let link =
            |name: &Path| Ok(linkat(AT_FDCWD, &open, AT_FDCWD, name, AtFlags::AT_SYMLINK_FOLLOW)?);
        Ok(self.temporary(link)?.1)
    }

    fn copy(&self) -> io::Result<TempPath> {
        let create =
            |name: &Path| File::options().write(true).create_new(true).mode(self.mode).open(name);
        let (mut copy, name) = self.temporary(create)?;
        let mut content = &self.file;
        content.rewind()?;
        io::copy(&mut content, &mut copy)?;
        copy.sync_all()?;
        Ok(name)
    }

    fn temporary<T>(&self, make: impl FnMut(&Path) -> io::Result<T>) -> io::Result<(T, TempPath)> {
        Ok(tempfile::Builder::new().prefix(".ota-").make_in(&self.folder, make)?.into_parts())
    }
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::io::Write;
    use std::os::unix::fs::MetadataExt;

    use super::*;

    /// As on a file system without nameless files.
    fn deleted(folder: &Path, mode: u32) -> io::Result<NewFile> {
        let file = tempfile::NamedTempFile::new_in(folder)?.into_file();
        Ok(NewFile { file, folder: folder.to_owned(), mode })
    }

    #[test]
    fn only_the_finished_file_ever_shows() {
        for make in [NewFile::new, deleted] {
            let folder = tempfile::tempdir().unwrap();
            let path = folder.path().join("file");
            let names = || fs::read_dir(&folder).unwrap().count();
            let holding = |content: &str| {
                let new = make(folder.path(), 0o700).unwrap();
                new.file().write_all(content.as_bytes()).unwrap();
                new
            };
            let first = holding("first");
            assert_eq!(names(), 0);
            first.create_new(&path).unwrap();
            let refusal = holding("second").create_new(&path).unwrap_err();
            assert_eq!(refusal.kind(), io::ErrorKind::AlreadyExists);
            assert_eq!(fs::read(&path).unwrap(), b"first");
            holding("third").replace(&path).unwrap();
            assert_eq!((fs::read(&path).unwrap(), names()), (b"third".into(), 1));
            assert_eq!(path.metadata().unwrap().mode() & 0o777, 0o700);
        }
    }
}
