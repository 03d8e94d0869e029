//! Telling what an update-binary is, and finding our own.

use std::env;
use std::fmt;
use std::path::PathBuf;

use anyhow::{Result, bail};
use memchr::memmem;

use crate::builtins::LINKED_MARK;
use crate::package::{self, BINARY_ENTRY, Package};
use crate::text;

/// Far larger than any real updater.
pub const MAX_SIZE: usize = 256 << 20;
/// Names a folder that is searched for our binaries in place of the usual ones.
const FOLDER_VARIABLE: &str = "EDIFY_BINARIES";
const OUR_MARK: &[u8] = b"edify-updater/";
/// AROMA shows its menus and then starts this.
pub const AROMA_UPDATER: &[u8] = b"META-INF/com/google/android/update-binary-installer";
const AROMA_ENTRIES: [&[u8]; 2] = [b"META-INF/com/google/android/aroma-config", AROMA_UPDATER];

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Cpu {
    #[value(aliases = ["arm", "armeabi-v7a"])]
    Armv7,
    #[value(aliases = ["arm64", "arm64-v8a"])]
    Aarch64,
    #[value(name = "x86_64", alias = "amd64")]
    X86_64,
    #[value(aliases = ["i686", "i386"], hide = true)]
    X86,
    /// The ELF machine number of a CPU that has no name here.
    #[value(skip)]
    Other(u16),
}

impl Cpu {
    /// The CPU of an ELF file.
    pub fn of(program: &[u8]) -> Option<Self> {
        let machine = *program.strip_prefix(b"\x7fELF")?.get(14..)?.first_chunk()?;
        let is_big_endian = program[5] == 2;
        let read = if is_big_endian { u16::from_be_bytes } else { u16::from_le_bytes };
        Some(match read(machine) {
            3 => Self::X86,
            40 if !is_big_endian => Self::Armv7,
            62 => Self::X86_64,
            183 if !is_big_endian => Self::Aarch64,
            other => Self::Other(other),
        })
    }

    /// Whether a machine of this kind can run a static program for `other`, given a kernel
    /// with 32-bit support.
    pub fn runs(self, other: Self) -> bool {
        self == other
            || matches!((self, other), (Self::Aarch64, Self::Armv7) | (Self::X86_64, Self::X86))
    }

    /// Whether some machine runs programs for both.
    pub fn goes_with(self, other: Self) -> bool {
        self.runs(other) || other.runs(self)
    }
}

impl fmt::Display for Cpu {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Armv7 => formatter.write_str("armv7"),
            Self::Aarch64 => formatter.write_str("aarch64"),
            Self::X86_64 => formatter.write_str("x86_64"),
            Self::X86 => formatter.write_str("x86"),
            Self::Other(machine) => write!(formatter, "ELF machine {machine}"),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Binary {
    Ours {
        version: String,
        cpu: Cpu,
        /// The whole program, if a vendor has linked functions into it.
        vendor_build: Option<Box<[u8]>>,
    },
    /// Some other compiled updater.
    Elf {
        cpu: Cpu,
    },
    /// The AROMA installer, which shows menus and then starts the real updater.
    Aroma,
    /// A script that does the installing itself.
    Shell,
    Unknown,
}

impl Binary {
    pub fn cpu(&self) -> Option<Cpu> {
        match self {
            Self::Ours { cpu, .. } | Self::Elf { cpu } => Some(*cpu),
            _ => None,
        }
    }

    /// Whether a vendor's build of our updater has this name in it. More cannot be told of
    /// its functions without running it.
    pub fn seems_to_link(&self, function: &[u8]) -> bool {
        let Self::Ours { vendor_build: Some(program), .. } = self else { return false };
        !function.is_empty() && memmem::find(program, function).is_some()
    }
}

impl fmt::Display for Binary {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ours { version, cpu, .. } => {
                write!(formatter, "edify-updater {version} for {cpu}")
            }
            Self::Elf { cpu } => write!(formatter, "another updater for {cpu}"),
            Self::Aroma => formatter.write_str("the AROMA installer"),
            Self::Shell => formatter.write_str("a shell installer"),
            Self::Unknown => formatter.write_str("not a program"),
        }
    }
}

pub fn recognise(content: &[u8]) -> Binary {
    let Some(cpu) = Cpu::of(content) else {
        let start = text::plain(content).unwrap_or_default().trim_ascii_start();
        return if start.starts_with(b"#!") { Binary::Shell } else { Binary::Unknown };
    };
    let has = |mark: &[u8]| memmem::find(content, mark).is_some();
    match our_version(content) {
        Some(version) => {
            let vendor_build = has(LINKED_MARK.as_bytes()).then(|| content.into());
            Binary::Ours { version, cpu, vendor_build }
        }
        None if has(b"aroma-config") || has(b"AROMA INSTALLER") || has(b"AROMA Installer") => {
            Binary::Aroma
        }
        None => Binary::Elf { cpu },
    }
}

/// Why no kernel would run a file that starts with these bytes.
pub fn start_fault(start: &[u8]) -> Option<&'static str> {
    let first_line = start.split(|&byte| byte == b'\n').next().unwrap_or_default();
    match first_line {
        _ if Cpu::of(start).is_some() => None,
        [b'#', b'!', .., b'\r'] => Some("its first line ends with CRLF"),
        [b'#', b'!', ..] => None,
        _ if recognise(start) == Binary::Shell => {
            Some("there is a byte-order mark or white space before its `#!`")
        }
        _ => Some("it is neither ELF nor a #! script"),
    }
}

/// What the package's update-binary is; `None` if it has none.
pub fn of_package(package: &Package) -> Result<Option<Binary>, package::Error> {
    let Ok(entry) = package.entry(BINARY_ENTRY) else { return Ok(None) };
    let has_menus = AROMA_ENTRIES.iter().any(|name| package.entry(name).is_ok());
    Ok(Some(match recognise(&entry.read(MAX_SIZE)?) {
        // AROMA is often compressed, which hides its name.
        Binary::Elf { .. } | Binary::Unknown if has_menus => Binary::Aroma,
        other => other,
    }))
}

fn our_version(content: &[u8]) -> Option<String> {
    memmem::find_iter(content, OUR_MARK).find_map(|at| {
        let rest = content[at + OUR_MARK.len()..].iter().map(|&byte| char::from(byte));
        let version: String =
            rest.take_while(|&c| c.is_ascii_digit() || c == '.').take(32).collect();
        version.starts_with(|c: char| c.is_ascii_digit()).then_some(version)
    })
}

/// Our update-binary for a CPU, from the installation, release or checkout that `ota` is in.
pub fn find(cpu: Cpu) -> Result<PathBuf> {
    let folders = match env::var_os(FOLDER_VARIABLE).filter(|folder| !folder.is_empty()) {
        Some(folder) => vec![PathBuf::from(folder)],
        None => usual_folders()?,
    };
    let file = PathBuf::from(cpu.to_string()).join("update-binary");
    if let Some(found) = folders.iter().map(|folder| folder.join(&file)).find(|path| path.is_file())
    {
        return Ok(found);
    }
    let tried: Vec<_> = folders.iter().map(|folder| folder.to_string_lossy()).collect();
    bail!(
        "cannot find {} in {}; build it with `make dist`, then name its folder in \
         {FOLDER_VARIABLE} or the file with --binary",
        file.display(),
        tried.join(", ")
    )
}

fn usual_folders() -> Result<Vec<PathBuf>> {
    // The first number says how far above the program's folder to start.
    const PLACES: [(usize, &str); 5] =
        [(1, "lib/edify-updater"), (0, ""), (0, "dist"), (2, "dist"), (3, "dist")];
    let program = env::current_exe()?.canonicalize()?;
    let folders = PLACES.iter().filter_map(|&(up, folder)| {
        let start = program.ancestors().nth(up + 1)?;
        // Higher up, only a checkout is ours to trust.
        (up < 2 || start.join("Cargo.toml").is_file()).then(|| start.join(folder))
    });
    Ok(folders.collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn elf(machine: u8, rest: &str) -> Vec<u8> {
        [b"\x7fELF\x01\x01", &[0; 12][..], &[machine, 0], rest.as_bytes()].concat()
    }

    #[test]
    fn each_kind_is_told_apart() {
        let ours = elf(40, "/src/edify-updater/src\0edify-updater/1.20.3\0aroma-config");
        assert_eq!(
            recognise(&ours),
            Binary::Ours { version: "1.20.3".into(), cpu: Cpu::Armv7, vendor_build: None }
        );
        assert_eq!(recognise(&elf(183, "edify-updater/")), Binary::Elf { cpu: Cpu::Aarch64 });
        assert_eq!(recognise(&elf(8, "")), Binary::Elf { cpu: Cpu::Other(8) });
        assert_eq!(recognise(&elf(40, "aroma-config")), Binary::Aroma);
        assert_eq!(recognise(b"\xef\xbb\xbf#!/sbin/sh\r\n"), Binary::Shell);
        assert_eq!(recognise(b"\x7fELF"), Binary::Unknown);
        assert_eq!(recognise(b""), Binary::Unknown);
    }
}
