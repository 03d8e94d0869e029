//! The entry in which a package names its builds and its device.

use std::collections::BTreeMap;

use crate::package::{Error, METADATA_ENTRY, Package};
use crate::text;

const MAX_SIZE: usize = 1 << 20;

/// Empty for a package that has none.
#[derive(Default, serde::Serialize)]
pub struct Metadata(BTreeMap<String, String>);

impl Metadata {
    pub fn read(package: &Package) -> Result<Self, Error> {
        let Ok(entry) = package.entry(METADATA_ENTRY) else { return Ok(Self::default()) };
        let content = entry.read(MAX_SIZE)?;
        let content = text::plain(&content).map_err(|error| Error::Unsupported {
            name: entry.shown_name(),
            problem: error.to_string(),
        })?;
        let owned = |bytes| text::show(bytes).into_owned();
        Ok(Self(text::properties(content).map(|(key, value)| (owned(key), owned(value))).collect()))
    }

    pub fn get(&self, key: &str) -> Option<&str> {
        self.0.get(key).map(String::as_str)
    }

    /// A value may list alternatives.
    pub fn first(&self, key: &str) -> Option<&str> {
        self.get(key)?.split('|').next()
    }

    pub fn required_cache(&self) -> Option<u64> {
        self.get("ota-required-cache")?.parse().ok()
    }

    /// The properties that a device has once it runs the package's build.
    pub fn target_properties(&self) -> BTreeMap<String, String> {
        self.properties(&[
            ("ro.build.fingerprint", "post-build"),
            ("ro.build.date.utc", "post-timestamp"),
            ("ro.build.version.incremental", "post-build-incremental"),
            ("ro.build.version.sdk", "post-sdk-level"),
        ])
    }

    /// The properties of a device that an incremental is meant for.
    pub fn source_properties(&self) -> BTreeMap<String, String> {
        self.properties(&[
            ("ro.build.fingerprint", "pre-build"),
            ("ro.build.version.incremental", "pre-build-incremental"),
        ])
    }

    fn properties(&self, keys: &[(&str, &str)]) -> BTreeMap<String, String> {
        keys.iter()
            .filter_map(|&(name, key)| Some((name.into(), self.first(key)?.into())))
            .collect()
    }
}
