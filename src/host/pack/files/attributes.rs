//! Owners, modes, labels and capabilities, as `filesystem_config.txt` lists them.

use std::collections::BTreeMap;

use anyhow::{Context, Result};

use crate::host::pack::content::Content;
use crate::text;

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Attributes {
    pub uid: u32,
    pub gid: u32,
    pub mode: u32,
    pub label: Option<Vec<u8>>,
    pub capabilities: Option<u64>,
}

/// Attributes by path, without a slash at either end.
#[derive(Default)]
pub struct FsConfig(pub BTreeMap<Vec<u8>, Attributes>);

impl FsConfig {
    pub fn read(config: &Content) -> Result<Self> {
        let mut listed = BTreeMap::new();
        for (number, line) in text::content_lines(&config.text()?) {
            let (path, attributes) = parse_line(line).with_context(|| {
                let (name, line) = (config.name(), text::excerpt(line));
                format!(
                    "{name} line {number}: expected a path, uid, gid and octal mode, not \"{line}\""
                )
            })?;
            listed.insert(trim_slashes(path).to_vec(), attributes);
        }
        Ok(Self(listed))
    }

    /// The same, with paths counted from a mount point. The build lists `system/bin`, not `bin`.
    pub fn below(self, mount_point: &str) -> Self {
        let top = trim_slashes(mount_point.as_bytes());
        let inside = |path: &[u8]| match path.strip_prefix(top) {
            Some(rest @ ([] | [b'/', ..])) => Some(trim_slashes(rest).to_vec()),
            // Later builds give the top folder an empty name.
            _ => path.is_empty().then(Vec::new),
        };
        Self(self.0.into_iter().filter_map(|(path, found)| Some((inside(&path)?, found))).collect())
    }
}

fn trim_slashes(path: &[u8]) -> &[u8] {
    let path = path.strip_prefix(b"/").unwrap_or(path);
    path.strip_suffix(b"/").unwrap_or(path)
}

/// Reads from the end, since a path may hold spaces.
fn parse_line(mut rest: &[u8]) -> Option<(&[u8], Attributes)> {
    let mut last_word = || {
        let start = rest.iter().rposition(u8::is_ascii_whitespace).map_or(0, |space| space + 1);
        let word = &rest[start..];
        rest = rest[..start].trim_ascii_end();
        str::from_utf8(word).ok()
    };
    let mut attributes = Attributes::default();
    let mut word = last_word()?;
    while let Some((key, value)) = word.split_once('=') {
        match (key, value.strip_prefix("0x")) {
            ("selabel", _) => attributes.label = Some(value.into()),
            ("capabilities", Some(hex)) => {
                attributes.capabilities = Some(u64::from_str_radix(hex, 16).ok()?)
            }
            ("capabilities", None) => attributes.capabilities = Some(value.parse().ok()?),
            _ => return None,
        }
        word = last_word()?;
    }
    attributes.mode = u32::from_str_radix(word, 8).ok().filter(|&mode| mode <= 0o7777)?;
    attributes.gid = last_word()?.parse().ok()?;
    attributes.uid = last_word()?.parse().ok()?;
    Some((rest, attributes))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paths_may_hold_spaces_or_be_empty() {
        let text = "\u{feff} 0 0 755\r\nsystem/a 1 b 2 3 4750 selabel=u:r capabilities=0xc0\r\nsystems 0 0 0\r\n";
        let config = FsConfig::read(&text.into()).unwrap().below("/system");
        let file = Attributes {
            uid: 2,
            gid: 3,
            mode: 0o4750,
            label: Some("u:r".into()),
            capabilities: Some(0xc0),
        };
        let top = Attributes { mode: 0o755, ..Attributes::default() };
        assert_eq!(Vec::from_iter(config.0), [(Vec::new(), top), ("a 1 b".into(), file)]);
    }

    #[test]
    fn a_bad_line_is_named() {
        let error = FsConfig::read(&"a 0 0 644\nb 0 0 649\n".into()).err().unwrap();
        assert!(error.to_string().contains("line 2"), "{error}");
    }
}
