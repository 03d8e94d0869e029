//! A virtual device in `dev`, and the commands that every test gives.

use std::collections::BTreeMap;

use crate::support::zip::Zip;
use crate::support::{Folder, Ran};

pub const SYSTEM: &str = "/dev/block/by-name/system";

impl Folder {
    /// `partitions` is TOML; the device gets a /cache as well.
    pub(crate) fn with_partitions(partitions: &str) -> Self {
        let properties = "\"ro.product.device\" = \"mock\"";
        let cache = "[partitions.cache]\nsize = \"16M\"\nfs = \"f2fs\"\nmount = \"/cache\"";
        let folder = Self::with_device(&format!(
            "version = 1\n[properties]\n{properties}\n{cache}\n{partitions}"
        ));
        folder.write("updater", "not a program");
        folder
    }

    /// Packs a folder or an image for the system partition, as `out.zip`.
    pub(crate) fn pack_plain(&self, arguments: &str) -> Ran {
        self.ota(&format!("pack -b updater --partition {SYSTEM} {arguments} out.zip"))
    }

    pub(crate) fn install(&self) -> Ran {
        self.ota("install out.zip --device dev")
    }

    pub(crate) fn package(&self) -> Zip {
        Zip::parse(&self.read("out.zip"))
    }

    pub(crate) fn entry(&self, name: &str) -> String {
        String::from_utf8(self.package().content(name)).unwrap()
    }

    #[track_caller]
    pub(crate) fn assert_holds(&self, partition: &str, image: &[u8]) {
        assert!(
            self.read(&format!("dev/{partition}.img")).starts_with(image),
            "{partition} differs"
        );
    }

    /// Each path with its mode, owner, and then its content's hash or its link's target.
    pub(crate) fn listing(&self, partition: &str) -> BTreeMap<String, String> {
        let report = self.ota(&format!("files {partition} --device dev --json"));
        report.succeeds();
        let describe = |file: &serde_json::Value| {
            let text = |value: &serde_json::Value| value.as_str().unwrap_or_default().to_owned();
            let [path, mode, sha1, target] =
                ["path", "mode", "sha1", "target"].map(|key| text(&file[key]));
            let attributes = file["attributes"].as_object().unwrap().values().map(text);
            let words = [mode, format!("{}:{}", file["uid"], file["gid"]), sha1 + &target];
            (
                path,
                words
                    .into_iter()
                    .chain(attributes)
                    .filter(|word| !word.is_empty())
                    .collect::<Vec<_>>()
                    .join(" "),
            )
        };
        let files =
            report.json()["files"].as_array().unwrap().iter().map(describe).collect::<Vec<_>>();
        files.into_iter().filter(|(path, _)| path != "lost+found").collect()
    }
}
