//! Packages from target-files, for each generation of Android.

use fastrand::Rng;

use crate::build::{Build, FSTAB};
use crate::samples::noise;
use crate::support::samples::{BLOCK, sha1};
use crate::support::{BINARY, Folder, METADATA, SCRIPT};

const RECOVERY_SCRIPT: &str = "etc/install-recovery.sh";

fn emmc_device() -> Folder {
    let names = ["boot", "recovery", "misc", "system", "vendor", "data"];
    Folder::with_partitions(
        &names.map(|name| format!("[partitions.{name}]\nsize = \"4M\"\n")).concat(),
    )
}

/// Writes builds 1 and 2.
fn builds(folder: &Folder, api_level: u32, adjust: impl Fn(&mut Build, u32)) -> [Build; 2] {
    [1, 2].map(|number| {
        let mut build = Build::new(api_level, number);
        adjust(&mut build, number);
        build.write(folder);
        build
    })
}

/// Packs and installs, and checks that the stock updater of `generation` could have.
#[track_caller]
fn update(folder: &Folder, arguments: &str, generation: &str) {
    folder.ota(&format!("pack {arguments} out.zip")).succeeds();
    let report = folder.ota("check --json out.zip").json();
    assert!(
        report["stock_generations"].as_array().unwrap().contains(&generation.into()),
        "{report:#}"
    );
    folder.install().succeeds();
}

fn boot_image(folder: &Folder, number: u32) -> Vec<u8> {
    folder.ota(&format!("pack {number}.zip whole.zip")).succeeds();
    crate::support::zip::Zip::parse(&folder.read("whole.zip")).content("boot.img")
}

fn system_image(number: u32, blocks: usize) -> Vec<u8> {
    let mut image = noise(&mut Rng::with_seed(1), blocks * BLOCK);
    image.rotate_left(number as usize * BLOCK);
    image
}

#[test]
fn file_updates_suit_each_generation() {
    for (api_level, generation) in
        [(10, "2.3"), (15, "4.0"), (17, "4.2"), (19, "4.4"), (22, "5.1"), (25, "7.1")]
    {
        let folder = emmc_device();
        let builds = builds(&folder, api_level, |build, _| {
            build.setting(if api_level == 19 { "use_set_metadata=1" } else { "" });
        });
        for ((number, inputs), build) in
            [(1, "1.zip"), (2, "-i 1.zip 2.zip")].into_iter().zip(builds)
        {
            update(&folder, inputs, generation);
            let listing = folder.listing("system");
            let ping = format!("2755 0:3003 {}", sha1(&build.files["SYSTEM/bin/ping"]));
            let labelled =
                format!("{ping} 0100000200200000000000000000000000000000 u:object_r:ping:s0");
            assert_eq!(listing["bin/ping"], if api_level < 19 { ping } else { labelled });
            assert_eq!([&listing["bin"], &listing["bin/ping6"]], ["0755 0:2000", "0777 0:0 ping"]);
            assert_eq!(listing.contains_key(RECOVERY_SCRIPT), api_level < 21);
            assert_eq!(folder.entry(BINARY), format!("updater {number}"));
            folder.assert_holds("boot", &boot_image(&folder, number));
        }
        assert!(folder.package().member("patch/boot.img.p").is_some());
    }
}

#[test]
fn block_updates_suit_each_generation() {
    let generations =
        [(21, "5.0"), (22, "5.1"), (23, "6.0"), (24, "7.0"), (26, "8.0"), (27, "8.1"), (29, "10")];
    for (api_level, generation) in generations {
        let folder = emmc_device();
        builds(&folder, api_level, |build, number| {
            build
                .put("IMAGES/system.img", system_image(number, 9))
                .put("IMAGES/vendor.img", system_image(number, 5));
        });
        for (number, inputs) in [(1, "1.zip"), (2, "-i 1.zip 2.zip")] {
            update(&folder, &format!("--block {inputs}"), generation);
            assert_eq!(
                folder.package().member("system.new.dat.br").is_some(),
                api_level >= 27 && number == 1
            );
            folder.assert_holds("system", &system_image(number, 9));
            folder.assert_holds("vendor", &system_image(number, 5));
            folder.assert_holds("boot", &boot_image(&folder, number));
        }
    }
}

#[test]
fn logical_partitions_grow_shrink_and_change_groups() {
    let folder = Folder::with_partitions(
        "[partitions.super]\nsize = \"16M\"\n[partitions.boot]\nsize = \"1M\"",
    );
    let sizes = |number| if number == 1 { [6, 12] } else { [10, 7] };
    builds(&folder, 30, |build, number| {
        let [system, vendor] = sizes(number).map(|blocks| system_image(number, blocks));
        build.put("IMAGES/system.img", system).put("IMAGES/vendor.img", vendor).setting(&format!(
            "use_dynamic_partitions=true\nsuper_partition_groups=main g{number}\n\
             super_main_group_size=0x400000\nsuper_main_partition_list=system\n\
             super_g{number}_group_size=4194304\nsuper_g{number}_partition_list=vendor"
        ));
    });
    for (number, inputs) in [(1, "1.zip"), (2, "-i 1.zip 2.zip"), (2, "-i 1.zip 2.zip")] {
        update(&folder, inputs, "11");
        for (name, blocks) in ["system", "vendor"].into_iter().zip(sizes(number)) {
            assert!(
                folder.read(&format!("dev/{name}.img")) == system_image(number, blocks),
                "{name}"
            );
        }
    }
    let backup = boot_image(&folder, 1).len();
    assert_eq!(
        folder.entry(METADATA),
        format!(
            "ota-required-cache={backup}\nota-type=BLOCK\npost-build=mock/2\npost-build-incremental=2\n\
         post-sdk-level=30\npost-timestamp=200\npre-build=mock/1\npre-build-incremental=1\npre-device=mock\n"
        )
    );
}

#[test]
fn mtd_devices_get_yaffs2_and_a_recovery_patch() {
    let chips = ["boot", "recovery", "system"]
        .map(|name| format!("[[mtd]]\nname = \"{name}\"\nsize = \"4M\"\n"));
    let folder = Folder::with_partitions(&chips.concat());
    builds(&folder, 10, |build, _| {
        build.put(FSTAB, "/boot mtd boot\n/recovery mtd recovery\n/system yaffs2 system\n");
    });
    for (number, inputs) in [(1, "1.zip"), (2, "-i 1.zip 2.zip")] {
        update(&folder, inputs, "2.3");
        folder.assert_holds("boot", &boot_image(&folder, number));
        assert!(folder.listing("system")[RECOVERY_SCRIPT].starts_with("0544 0:0"));
    }
    // Do as the booted system would.
    let script = folder.entry(&format!("recovery/{RECOVERY_SCRIPT}"));
    let command = script.lines().find_map(|line| line.strip_prefix("  applypatch ")).unwrap();
    let words: Vec<_> = command.split(' ').map(|word| format!("\"{word}\"")).collect();
    let mount = "mount(\"yaffs2\", \"MTD\", \"system\", \"/system\")";
    folder.write("script", format!("assert({mount}, apply_patch({}));", words.join(",")));
    folder.ota("install script --device dev").succeeds();
    let recovery = folder.read("dev/recovery.img");
    assert!(recovery.starts_with(b"ANDROID!"));
    assert!(script.contains(&format!("-c MTD:recovery:2048:{};", sha1(&recovery[..2048]))));
}

#[test]
fn two_step_packages_end_with_both_new_images() {
    for (api_level, generation, kind) in [(19, "4.4", ""), (23, "6.0", "--block")] {
        let folder = emmc_device();
        builds(&folder, api_level, |build, number| {
            build.put("IMAGES/system.img", system_image(number, 9)).setting("multistage_support=1");
        });
        for (number, inputs) in [(1, "1.zip"), (2, "-i 1.zip 2.zip")] {
            update(&folder, &format!("-2 {kind} {inputs}"), generation);
            folder.assert_holds("boot", &boot_image(&folder, number));
            folder.assert_holds("recovery", &folder.package().content("recovery.img"));
            assert_eq!(folder.read("dev/misc.img")[832], 0, "a stage is left");
        }
    }
}

#[test]
fn wipe_extra_script_binary_and_key_take_effect() {
    let folder = emmc_device();
    builds(&folder, 19, |_, _| {});
    folder.write("files/photo", "");
    folder
        .ota(
            "pack -b updater --partition /dev/block/by-name/data --mount-point /data files out.zip",
        )
        .succeeds();
    folder.install().succeeds();
    folder.write("extra", "\u{feff}ui_print(\"seen: \" +\r\n file_getprop(\"/system/build.prop\", \"ro.product.device\")) # end");
    folder.ota("keygen key --kind legacy").succeeds();
    update(&folder, "-e extra -b updater -k key 1.zip", "4.4");
    assert_eq!(folder.entry(BINARY), "not a program");
    assert!(folder.listing("data").contains_key("photo"));
    folder.install().says("seen: mock");
    folder.ota("verify out.zip --cert key.x509.pem").succeeds();
    update(&folder, "-w 1.zip", "4.4");
    assert!(!folder.listing("data").contains_key("photo"));
}

#[test]
fn older_builds_and_other_sources_are_refused() {
    let folder = emmc_device();
    builds(&folder, 19, |_, _| {});
    Build::new(19, 3).write(&folder);
    update(&folder, "3.zip", "4.4");
    folder.ota("pack -i 1.zip 2.zip out.zip").succeeds();
    folder.install().fails("updates mock/1; this device has mock/3");
    folder.ota("pack 1.zip out.zip").succeeds();
    folder.install().fails("over the newer build");
    update(&folder, "-n 1.zip", "4.4");
}

#[test]
fn a_zip_and_its_unpacked_folder_give_the_same_signed_bytes() {
    let folder = emmc_device();
    let [_, new] = builds(&folder, 10, |_, _| {});
    new.files.iter().for_each(|(name, content)| folder.write(&format!("unpacked/{name}"), content));
    std::os::unix::fs::symlink("ping", folder.path("unpacked/SYSTEM/bin/ping6")).unwrap();
    folder.ota("keygen key --kind legacy").succeeds();
    folder.ota("pack -k key -t 1 -i 1.zip 2.zip out.zip").succeeds();
    folder.ota("pack -k key -t 5 -i 1.zip unpacked again.zip").succeeds();
    assert!(folder.read("out.zip") == folder.read("again.zip"));
    assert!(folder.entry(SCRIPT).contains("apply_patch(\"/system/build.prop\""));
}

#[test]
fn boot_images_follow_the_builds_settings() {
    let folder = emmc_device();
    let mut build = Build::new(19, 1);
    build
        .put("BOOT/base", "0x80000000\n")
        .put("BOOT/pagesize", "4096\r\n")
        .put("BOOT/cmdline", "quiet\n");
    build
        .put("BOOT/second", "2nd")
        .setting("mkbootimg_args=--ramdisk_offset 0x02000000")
        .write(&folder);
    let image = boot_image(&folder, 1);
    let numbers: Vec<u32> =
        image[8..40].as_chunks().0.iter().map(|&bytes| u32::from_le_bytes(bytes)).collect();
    assert_eq!(
        numbers,
        [9001, 0x8000_8000, numbers[2], 0x8200_0000, 3, 0x80f0_0000, 0x8000_0100, 4096]
    );
    assert!(
        image[64..].starts_with(b"quiet\0")
            && image[4096..].starts_with(&build.files["BOOT/kernel"])
    );
    assert!(image[image.len() - 4096..].starts_with(b"2nd\0"));

    build.put("BOOTABLE_IMAGES/boot.img", "finished").write(&folder);
    assert_eq!(boot_image(&folder, 1), b"finished");
}
