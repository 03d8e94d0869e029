//! Making file systems: ext4 by ourselves, the others with the recovery's programs.
//!
//! Each program is told not to discard, which only a script may ask for.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use nix::errno::Errno;

use crate::device::{Device, Error, Finished, Format, Open, Program, Result, ext4};
use crate::text;

const PROGRAM_FOLDERS: [&str; 2] = ["/sbin", "/system/bin"];

pub fn format(device: &dyn Device, request: &Format<'_>) -> Result<()> {
    if device.is_busy(request.block_device)? {
        return Err(Error::new("format", request.block_device, Errno::EBUSY));
    }
    let formatter = Formatter { device, request, folders: &PROGRAM_FOLDERS.map(Path::new) };
    let open = || device.open(request.block_device, Open::Update);
    match request.file_system {
        "ext4" => return ext4::format(&*open()?, request),
        "ext2" | "ext3" => formatter.make_ext()?,
        "f2fs" => formatter.make_f2fs()?,
        other => return Err(formatter.refusal(format!("the type {other} is unknown"))),
    }
    open()?.sync()
}

pub struct Formatter<'a> {
    pub device: &'a dyn Device,
    pub request: &'a Format<'a>,
    /// Where the recovery keeps its programs.
    pub folders: &'a [&'a Path],
}

impl Formatter<'_> {
    pub fn make_ext(&self) -> Result<()> {
        let program = self.require(&["mke2fs", "mke2fs_static"])?;
        let journal = if self.request.file_system == "ext3" { "-j" } else { "" };
        let blocks = self.request.bytes / 4096;
        let attempt =
            |keep| self.make(&program, &format!("-q -F -b 4096 {journal} {keep}"), blocks);
        match attempt("-K") {
            // Versions that do not know the option do not discard either.
            Err(error) if error.to_string().to_ascii_lowercase().contains("option") => attempt(""),
            outcome => outcome,
        }
    }

    pub fn make_f2fs(&self) -> Result<()> {
        let program = self.require(&["make_f2fs", "mkfs.f2fs"])?;
        let loader = self.find(&["sload_f2fs", "sload.f2fs"]);
        // The programs' names tell the generation: Android 10 and later, 9, and the rest.
        let options = match (program.ends_with("make_f2fs"), &loader) {
            (true, _) => "-t 0 -g android -w 512",
            (false, Some(_)) => "-t 0 -d1 -f -O encrypt -O quota -O verity -w 512",
            (false, None) => "-t 0 -d1",
        };
        let sectors = self.request.bytes / 512;
        match self.make(&program, options, sectors) {
            // Newer versions want this to overwrite a file system; older ones refuse it.
            Err(error) if error.to_string().contains("-f option") => {
                self.make(&program, &format!("-f {options}"), sectors)
            }
            outcome => outcome,
        }?;
        match (loader, self.request.point) {
            (Some(loader), Some(point)) => self
                .run(&loader, &["-t".as_ref(), point.as_ref(), self.request.block_device.as_ref()]),
            _ => Ok(()),
        }
    }

    fn find(&self, names: &[&str]) -> Option<PathBuf> {
        let places = |name| self.folders.iter().map(move |folder| folder.join(name));
        names.iter().flat_map(places).find(|path| self.device.metadata(path).is_ok())
    }

    fn require(&self, names: &[&str]) -> Result<PathBuf> {
        self.find(names).ok_or_else(|| {
            let (file_system, names) = (self.request.file_system, names.join(" or "));
            self.refusal(format!("{file_system} needs {names}, which this recovery lacks"))
        })
    }

    fn make(&self, program: &Path, options: &str, size: u64) -> Result<()> {
        // The programs take a size of 0 for the whole device.
        if size == 0 {
            return Err(self.refusal(format!("{} bytes are too few", self.request.bytes)));
        }
        let size = size.to_string();
        let mut arguments: Vec<&OsStr> = options.split_whitespace().map(OsStr::new).collect();
        arguments.extend([self.request.block_device.as_os_str(), size.as_ref()]);
        self.run(program, &arguments)
    }

    fn run(&self, path: &Path, arguments: &[&OsStr]) -> Result<()> {
        let program = Program { path, arguments, environment: &[], capture: true };
        let Finished::Ran { wait_status, output, errors } = self.device.run(&program)? else {
            return Ok(());
        };
        let lines = |stream| text::content_lines(stream).map(|(_, line)| line);
        lines(&output).chain(lines(&errors)).for_each(|line| log::info!("{}", text::show(line)));
        if wait_status == 0 {
            return Ok(());
        }
        let ending = match wait_status & 0x7f {
            0 => format!("exit code {}", wait_status >> 8),
            signal => format!("signal {signal}"),
        };
        let complaint = lines(&errors).take(2).chain(lines(&output).last());
        let complaint: String =
            complaint.map(|line| format!("; {}", text::excerpt(line))).collect();
        Err(self.refusal(format!("{} ended with {ending}{complaint}", path.display())))
    }

    fn refusal(&self, reason: String) -> Error {
        Error::other("format", self.request.block_device, reason)
    }
}
