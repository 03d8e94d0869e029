//! Small target-files zips of a made-up device.

use std::collections::BTreeMap;

use fastrand::Rng;

use crate::samples::{noise, prose};
use crate::support::Folder;
use crate::support::zip::{Member, Zip};

pub const FSTAB: &str = "RECOVERY/RAMDISK/etc/recovery.fstab";
const SETTINGS: &str = "META/misc_info.txt";
const OWNERS: &str = "system 0 0 755
system/bin 0 2000 755
system/bin/ping 0 3003 2755 selabel=u:object_r:ping:s0 capabilities=0x2000
system/build.prop 0 0 644
";

pub struct Build {
    number: u32,
    pub files: BTreeMap<String, Vec<u8>>,
}

impl Build {
    /// Builds of different numbers differ a little in every part.
    pub fn new(api_level: u32, number: u32) -> Self {
        let random = &mut Rng::with_seed(7);
        let numbered = |content: Vec<u8>| [content, number.to_string().into()].concat();
        let (kernel, init) = (numbered(noise(random, 9000)), numbered(prose(random, 9000)));
        let properties = format!(
            "ro.build.version.sdk={api_level}\nro.product.device=mock\nro.build.date.utc={number}00\n\
             ro.build.fingerprint=mock/{number}\nro.build.version.incremental={number}\n"
        );
        let volumes =
            ["boot emmc", "recovery emmc", "misc emmc", "system ext4", "vendor ext4", "data ext4"];
        let fstab = volumes.map(|volume| {
            format!("/{volume} /dev/block/by-name/{}\n", volume.split(' ').next().unwrap())
        });
        let mut build = Self { number, files: BTreeMap::new() };
        for image in ["BOOT", "RECOVERY"] {
            build
                .put(&format!("{image}/kernel"), &kernel)
                .put(&format!("{image}/RAMDISK/init"), &init);
        }
        build
            .put("SYSTEM/build.prop", properties)
            .put("SYSTEM/bin/ping", numbered(noise(random, 3000)));
        build.put("META/filesystem_config.txt", OWNERS).put(SETTINGS, "recovery_api_version=3\n");
        build.put("OTA/bin/updater", format!("updater {number}")).put(FSTAB, fstab.concat());
        build
    }

    pub fn put(&mut self, name: &str, content: impl AsRef<[u8]>) -> &mut Self {
        self.files.insert(name.into(), content.as_ref().to_vec());
        self
    }

    pub fn setting(&mut self, lines: &str) -> &mut Self {
        self.files.get_mut(SETTINGS).unwrap().extend(format!("{lines}\n").bytes());
        self
    }

    /// As `<number>.zip`.
    pub fn write(&self, folder: &Folder) {
        let link = Member { mode: 0o120777, ..Member::stored("SYSTEM/bin/ping6", b"ping") };
        let files = self.files.iter().map(|(name, content)| Member::deflated(name, content));
        folder.write(
            &format!("{}.zip", self.number),
            Zip::new(Vec::from_iter(files.chain([link]))).bytes(),
        );
    }
}
