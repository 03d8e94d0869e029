//! What recovery is asked to do: arguments, wherever they come from.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::Error;
use crate::text;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Request {
    /// A path, or `@` and the path of a block map.
    pub package: Option<PathBuf>,
    /// A package that is installed, though the wipes that follow it are not finished.
    pub installed: Option<PathBuf>,
    pub wipe_data: bool,
    pub wipe_cache: bool,
    pub power_off: bool,
    pub intent: Option<Vec<u8>>,
    pub retry_count: u32,
    pub unknown: Vec<Vec<u8>>,
    /// As they came, but for the retry count, so that storing them again changes nothing.
    arguments: Vec<Vec<u8>>,
}

impl Request {
    pub fn parse<'a>(arguments: impl IntoIterator<Item = &'a [u8]>) -> Result<Self, Error> {
        let mut request = Self::default();
        for argument in arguments {
            let wrong =
                |problem| Error::Request(format!("{:?} {problem}", text::excerpt(argument)));
            if argument.iter().any(|byte| b"\0\r\n\xff".contains(byte)) {
                return Err(wrong("has a character that cannot be stored"));
            }
            match text::split_once(argument, b'=').unwrap_or((argument, b"")) {
                (b"--update_package", b"" | b"@") => return Err(wrong("names no package")),
                (b"--update_package", path) => request.package = Some(package_path(path)),
                (b"--installed", path) => request.installed = Some(text::path(path).into()),
                (b"--wipe_data" | b"--wipe_cache", [_, ..]) => return Err(wrong("takes no value")),
                (b"--wipe_data", _) => request.wipe_data = true,
                (b"--wipe_cache", _) => request.wipe_cache = true,
                (b"--shutdown_after", _) => request.power_off = true,
                (b"--send_intent", intent) => request.intent = Some(intent.into()),
                (b"--retry_count", count) => {
                    request.retry_count = text::decimal(count).ok_or(wrong("is not a count"))?;
                    continue;
                }
                (b"--sideload" | b"--sideload_auto_reboot", _) => {
                    return Err(wrong("needs adb, which this recovery lacks"));
                }
                (b"--just_exit" | b"--locale" | b"--show_text" | b"--security", _) => {}
                (b"--reason" | b"--install_with_fuse", _) => {}
                _ => request.unknown.push(argument.into()),
            }
            request.arguments.push(argument.into());
        }
        Ok(request)
    }

    /// Reads one argument from each line.
    pub fn from_lines(lines: &[u8]) -> Result<Self, Error> {
        let lines = text::plain(lines).map_err(|error| Error::Request(error.to_string()))?;
        Self::parse(text::content_lines(text::until_nul(lines)).map(|(_, line)| line))
    }

    pub fn to_lines(&self) -> Vec<u8> {
        let mut lines: Vec<u8> =
            self.arguments.iter().flat_map(|line| [line, &b"\n"[..]].concat()).collect();
        if self.retry_count > 0 {
            lines.extend(format!("--retry_count={}\n", self.retry_count).bytes());
        }
        lines
    }

    pub fn is_empty(&self) -> bool {
        self.arguments.is_empty()
    }

    pub fn with_retry_count(&self, retry_count: u32) -> Self {
        Self { retry_count, ..self.clone() }
    }

    /// Whether the two differ in their retry count at most.
    pub fn is_like(&self, other: &Self) -> bool {
        self.arguments == other.arguments
    }

    /// This request, with the retries that another copy of it has counted.
    pub fn counting(&self, copy: &Self) -> Self {
        let counted = if self.is_like(copy) { copy.retry_count } else { 0 };
        self.with_retry_count(self.retry_count.max(counted))
    }

    /// Whether this is what is left of `install` once its package is installed.
    pub fn follows(&self, install: &Self) -> bool {
        self.installed.is_some() && self.installed == install.package
    }

    /// What is left of a wipe once /data is formatted.
    pub fn after_data_wipe(&self) -> Self {
        let mut rest = Self { wipe_data: false, wipe_cache: true, ..self.clone() };
        rest.arguments.retain(|argument| !argument.starts_with(b"--wipe_"));
        rest.arguments.push(b"--wipe_cache".into());
        rest
    }

    /// What is left to do once the package is installed.
    pub fn after_install(&self, wipe_cache: bool) -> Self {
        let mut rest = self.with_retry_count(0);
        rest.arguments.retain(|argument| !argument.starts_with(b"--update_package="));
        if let Some(package) = rest.package.take() {
            rest.arguments.push([b"--installed=", package.as_os_str().as_bytes()].concat());
            rest.installed = Some(package);
        }
        if wipe_cache && !rest.wipe_cache {
            rest.arguments.push(b"--wipe_cache".into());
            rest.wipe_cache = true;
        }
        rest
    }
}

fn package_path(argument: &[u8]) -> PathBuf {
    match argument.strip_prefix(b"CACHE:") {
        Some(name) => {
            let name = text::path(name);
            Path::new(super::CACHE).join(name.strip_prefix("/").unwrap_or(name))
        }
        None => text::path(argument).into(),
    }
}

/// The file that must be reachable: the package, or its block map.
pub fn file_of(package: &Path) -> &Path {
    package.as_os_str().as_bytes().strip_prefix(b"@").map_or(package, text::path)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_command_file_is_read_as_editors_save_it() {
        let file = "\u{feff}--update_package=CACHE:a b.zip\r\n\r\n--retry_count=2\r\n--new\r\n";
        let request = Request::from_lines(file.as_bytes()).unwrap();
        assert_eq!(request.package, Some("/cache/a b.zip".into()));
        assert_eq!(request.unknown, [b"--new"]);
        assert_eq!(request.to_lines(), b"--update_package=CACHE:a b.zip\n--new\n--retry_count=2\n");
    }

    #[test]
    fn what_is_left_after_an_install_survives_being_stored() {
        let request = Request::from_lines(b"--update_package=@/m\n--wipe_data\n--retry_count=1");
        let rest = request.unwrap().after_install(true);
        assert_eq!(rest.to_lines(), b"--wipe_data\n--installed=@/m\n--wipe_cache\n");
        assert_eq!(Request::from_lines(&rest.to_lines()).unwrap(), rest);
    }

    #[test]
    fn doubtful_arguments_are_refused() {
        for argument in ["--wipe_data=no", "--update_package=a\n--wipe_data", "--update_package"] {
            assert!(Request::parse([argument.as_bytes()]).is_err(), "{argument}");
        }
    }
}
