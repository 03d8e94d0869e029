//! The whole flow on a virtual device, with a closure in place of the updater.

use std::os::unix::process::ExitStatusExt;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use super::*;
use crate::device::virtual_device::{Description, VirtualDevice};
use crate::device::{Mount, Open, parent};
use crate::host::signing::keygen::{Kind, new_key};
use crate::host::zip_writer::ZipWriter;
use crate::package::{BINARY_ENTRY, METADATA_ENTRY};
use crate::storage::misc::{self, ControlBlock};
use crate::storage::raw_partition;

const EMMC: &str = r#"version = 1
[partitions]
misc = { size = "64K" }
cache = { size = "8M", fs = "ext4", mount = "/cache" }
data = { size = "8M", fs = "ext4" }
system = { size = "8M", fs = "ext4" }
"#;
const EMMC_FSTAB: &str = "\
/dev/block/by-name/misc /misc emmc defaults defaults
/dev/block/by-name/cache /cache ext4 nosuid wait
/dev/block/by-name/data /data ext4 nosuid wait,length=-16384
/dev/block/by-name/system /system ext4 ro wait
";
const NAND: &str = r#"version = 1
mtd = [
    { name = "misc", size = "512K" },
    { name = "cache", size = "8M", mount = "/cache" },
    { name = "userdata", size = "4M" },
]
"#;
const NAND_FSTAB: &str = "/misc mtd misc\n/cache yaffs2 cache\n/data yaffs2 userdata\n";
const COMMAND: &str = "/cache/recovery/command";
const INSTALL: &str = "--update_package=/cache/update.zip";

/// A package with these entries, signed with a new key, and the `/res/keys` that trusts it.
pub fn signed_package(entries: &[(&[u8], &[u8])]) -> (Vec<u8>, String) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("update.zip");
    let key = new_key(Kind::Ecdsa, &"CN=Test".parse().unwrap()).unwrap();
    let mut zip = ZipWriter::create(&path).unwrap();
    entries.iter().for_each(|(name, content)| zip.add_bytes(name, content).unwrap());
    key.finish(zip, false).unwrap();
    (std::fs::read(path).unwrap(), signature::trust::list_entry(&key.certificate.key).unwrap())
}

struct Board {
    device: VirtualDevice,
    misc: &'static str,
    _folder: tempfile::TempDir,
}

/// What the updater sends, and its exit code.
type Reply = (&'static str, i32);

impl Board {
    fn new(description: &str, fstab: &str, misc: &'static str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let description = Description::parse(description.as_bytes()).unwrap();
        let device = VirtualDevice::create(folder.path(), &description).unwrap();
        let board = Self { device, misc, _folder: folder };
        let metadata = b"pre-build-incremental=7\npost-build-incremental=8\n";
        let (zip, keys) = signed_package(&[(BINARY_ENTRY, b"program"), (METADATA_ENTRY, metadata)]);
        board.write("/etc/recovery.fstab", fstab);
        board.write("/res/keys", keys);
        board.write("/cache/update.zip", zip);
        board
    }

    fn emmc() -> Self {
        Self::new(EMMC, EMMC_FSTAB, "/dev/block/by-name/misc")
    }

    fn both() -> [Self; 2] {
        [Self::emmc(), Self::new(NAND, NAND_FSTAB, "misc")]
    }

    fn device(&self) -> &dyn Device {
        &self.device
    }

    fn mount_for(&self, path: &Path) {
        if let Ok(volumes) = Volumes::load(self.device()) {
            volumes.mount_for(path).unwrap();
        }
    }

    fn write(&self, path: &str, content: impl AsRef<[u8]>) {
        let path = Path::new(path);
        self.mount_for(path);
        self.device().make_folders(parent(path)).unwrap();
        self.device().write_atomically(path, content.as_ref()).unwrap();
    }

    fn read(&self, path: &str) -> Option<Vec<u8>> {
        self.mount_for(Path::new(path));
        self.device().read_if_present(Path::new(path), 1 << 20).unwrap()
    }

    /// Without the time that it took.
    fn last_install(&self) -> String {
        let text = String::from_utf8(self.read("/cache/recovery/last_install").unwrap()).unwrap();
        text.split_inclusive('\n').filter(|line| !line.starts_with("time_total: ")).collect()
    }

    fn block(&self) -> ControlBlock {
        let misc = raw_partition(self.device(), self.misc.as_bytes()).unwrap();
        ControlBlock::read(self.device(), &misc).unwrap()
    }

    fn set_block(&self, arguments: &str) {
        let misc = raw_partition(self.device(), self.misc.as_bytes()).unwrap();
        let (command, arguments) =
            (b"boot-recovery".into(), format!("recovery\n{arguments}").into());
        ControlBlock { command, arguments, stage: Vec::new() }.write(self.device(), &misc).unwrap();
    }

    /// Runs recovery, and gives what it showed. `updater` is told whether it got `retry`.
    fn run(&self, line: &str, mut updater: impl FnMut(bool) -> Reply) -> (Outcome, String) {
        let request = Request::parse(line.split_whitespace().map(str::as_bytes)).unwrap();
        let mut screen = Vec::new();
        let outcome = run(self.device(), &request, &mut screen, &mut |_, retry, heard| {
            assert_eq!(self.read(launch::UPDATER).unwrap(), b"program");
            let (sent, code) = updater(retry);
            sent.lines().for_each(|line| heard(line.as_bytes()));
            Ok(ExitStatus::from_raw(code << 8))
        });
        (outcome.unwrap(), String::from_utf8(screen).unwrap())
    }

    fn run_until_a_cut_in_the_updater(&self, line: &str) {
        let cut = AssertUnwindSafe(|| self.run(line, |_| resume_unwind(Box::new("power cut"))));
        assert_eq!(catch_unwind(cut).unwrap_err().downcast_ref(), Some(&"power cut"));
        self.device.restart().unwrap();
    }

    #[track_caller]
    fn assert_cleared(&self) {
        assert_eq!((self.block(), self.read(COMMAND)), (ControlBlock::default(), None));
    }

    #[track_caller]
    fn assert_refuses(&self, line: &str, reason: &str) {
        let (outcome, shown) = self.run(line, |_| panic!("the updater ran"));
        assert_eq!(outcome, Outcome::Failed);
        assert!(shown.lines().last().unwrap().contains(reason), "{shown}");
    }
}

const DONE: Outcome = Outcome::Done { power_off: false };

#[test]
fn an_install_is_armed_shown_recorded_and_cleared() {
    for board in Board::both() {
        board.write(COMMAND, "--update_package=CACHE:update.zip\n--send_intent=hello\n");
        board.write(logs::LOG, "first log\n");
        let (outcome, shown) = board.run("", |retry| {
            assert!(!retry);
            assert_eq!(board.block().command, b"boot-recovery");
            assert!(board.block().arguments.ends_with(b"hello\n--retry_count=1\n"));
            board.device().unmount(Path::new(CACHE)).unwrap();
            ("ui_print Old\nui_print\nui_print New\nprogress 0.5 0\nset_progress 0.5\nlog a: 1", 0)
        });
        assert_eq!(outcome, DONE);
        assert_eq!(
            shown,
            "Installing /cache/update.zip\nChecking the signature\nProgress: 10%\nProgress: 20%\nOld\nNew\n\
             Progress: 40%\nProgress: 60%\nProgress: 100%\nInstall complete.\n"
        );
        assert_eq!(
            board.last_install(),
            "/cache/update.zip\n1\nretry: 0\nsource_build: 7\ntarget_build: 8\na: 1\n"
        );
        assert_eq!(board.read("/cache/recovery/intent").unwrap(), b"hello");
        board.assert_cleared();

        board.write(logs::LOG, "second log\n");
        assert_eq!(board.run("", |_| unreachable!()), (DONE, "Nothing to do.\n".into()));
        assert_eq!(board.run(INSTALL, |_| ("", 0)).0, DONE);
        assert_eq!(board.read("/cache/recovery/last_log.1").unwrap(), b"first log\n");
        assert_eq!(board.read("/cache/recovery/log").unwrap(), b"first log\nsecond log\n");
    }
}

#[test]
fn the_command_line_beats_the_control_block_which_beats_the_file() {
    let board = Board::emmc();
    for (line, winner) in [("--update_package=/line", "/line"), ("", "/block")] {
        board.set_block("--update_package=/block\n");
        board.write(COMMAND, "--update_package=/file\n");
        board.assert_refuses(line, &format!("cannot open {winner}"));
        board.assert_cleared();
    }
}

#[test]
fn a_cut_restarts_the_install_even_with_an_updater_that_refuses_retry() {
    for board in Board::both() {
        board.run_until_a_cut_in_the_updater(INSTALL);
        let mut calls = Vec::new();
        let (outcome, _) = board.run("", |retry| {
            calls.push(retry);
            ("", i32::from(retry))
        });
        assert_eq!((outcome, calls), (DONE, vec![true, false]));
        board.assert_cleared();
    }
}

#[test]
fn retries_are_counted_across_starts_and_end() {
    for (board, line) in Board::both().iter().flat_map(|board| [(board, ""), (board, INSTALL)]) {
        board.set_block(INSTALL);
        let mut blocks = Vec::new();
        let outcomes = [(); 5].map(|()| {
            let updater = |_| {
                blocks.push(board.block().arguments);
                ("retry_update", 7)
            };
            let outcome = board.run(line, updater).0;
            board.device.restart().unwrap();
            outcome
        });
        assert_eq!(outcomes[..4], [Outcome::Retry; 4]);
        assert_eq!(outcomes[4], Outcome::Failed);
        assert!(board.last_install().starts_with("/cache/update.zip\n0\nretry: 4\n"));
        board.assert_cleared();
        blocks.dedup();
        assert_eq!(blocks.len(), if board.misc == "misc" { 1 } else { 4 });
    }
}

#[test]
fn a_package_in_two_steps_keeps_its_request_and_stage() {
    for board in Board::both() {
        let misc = Path::new(board.misc);
        let (outcome, _) = board.run(INSTALL, |_| {
            misc::set_stage(board.device(), misc, b"2/3").unwrap();
            misc::clear_command(board.device(), misc).unwrap();
            ("", 143)
        });
        assert_eq!(outcome, Outcome::NextStage);
        board.device.restart().unwrap();
        let (outcome, shown) = board.run("", |_| {
            assert_eq!(board.block().command, b"boot-recovery");
            assert_eq!(board.block().stage, b"2/3");
            ("", 0)
        });
        assert_eq!((outcome, shown.lines().next()), (DONE, Some("Stage 2/3")));
        board.assert_cleared();
    }
}

#[test]
fn a_bad_package_is_refused_before_anything_of_it_is_extracted() {
    let board = Board::emmc();
    let good = board.read("/cache/update.zip").unwrap();
    let mut altered = good.clone();
    altered[75] ^= 1;
    let end = memchr::memmem::rfind(&good, b"PK\x05\x06").unwrap() + 20;
    for (zip, reason, code) in [
        (altered, "altered or damaged", 21),
        ([&good[..end], &[0, 0]].concat(), "it is not signed", 21),
        (signed_package(&[(BINARY_ENTRY, b"other")]).0, "not trusted", 21),
        (good[..100].to_vec(), "its end is missing", 22),
    ] {
        board.write("/cache/update.zip", zip);
        board.assert_refuses(&format!("{INSTALL} --wipe_cache"), reason);
        assert_eq!(
            board.last_install(),
            format!("/cache/update.zip\n0\nretry: 0\nerror: {code}\n")
        );
        assert_eq!(board.read(launch::UPDATER), None);
        assert!(board.read("/cache/update.zip").is_some());
        board.assert_cleared();
    }
    board.write("/cache/update.zip", good);
    board.write("/res/keys", "");
    board.assert_refuses(INSTALL, "no key is trusted: cannot use /res/keys");
}

#[test]
fn keys_on_the_system_volume_are_not_trusted() {
    let board = Board::emmc();
    let (source, point) = ("/dev/block/by-name/system".into(), PathBuf::from("/system"));
    board.device().make_folders(&point).unwrap();
    board.device().mount(&Mount { source, point, file_system: "ext4".into() }, b"").unwrap();
    board.write("/system/etc/security/otacerts.zip", board.read("/res/keys").unwrap());
    board.write("/system/update.zip", board.read("/cache/update.zip").unwrap());
    board.device().remove_file(Path::new("/res/keys")).unwrap();
    board.assert_refuses("--update_package=/system/update.zip", "not in the ramdisk");
    board.assert_refuses(INSTALL, "there is no /res/keys");
}

#[test]
fn wipes_happen_only_after_success_and_keep_the_logs() {
    for board in Board::both() {
        board.write("/data/photo", "");
        board.write(logs::LOG, "failed");
        let failed = board.run(&format!("{INSTALL} --wipe_data"), |_| ("wipe_cache", 7));
        assert!(failed.1.ends_with("Install failed: the updater exited with status 7\n"));
        assert!(board.read("/cache/update.zip").is_some());

        assert_eq!(board.run(INSTALL, |_| ("wipe_cache", 0)).0, DONE);
        assert_eq!(board.read("/cache/update.zip"), None);
        assert!(board.read("/data/photo").is_some());

        board.write(COMMAND, "--wipe_data");
        assert_eq!(board.run("", |_| unreachable!()).0, DONE);
        assert_eq!(board.read("/data/photo"), None);
        assert_eq!(board.read("/cache/recovery/last_log.2").unwrap(), b"failed");
        assert!(board.last_install().starts_with("/cache/update.zip\n1\n"));
        board.assert_cleared();
    }
}

#[test]
fn a_flash_volume_that_the_fstab_names_by_its_node_is_wiped() {
    let fstab = NAND_FSTAB.replace("/data yaffs2 userdata", "/dev/block/mtdblock2 /data yaffs2 rw");
    let board = Board::new(NAND, &fstab, "misc");
    board.write("/data/photo", "");
    let (outcome, shown) = board.run("--wipe_data", |_| unreachable!());
    assert_eq!((outcome, board.read("/data/photo")), (DONE, None), "{shown}");
}

#[test]
fn a_cut_that_ruins_the_cache_during_its_wipe_loses_no_result() {
    let board = Board::emmc();
    board.set_block("--installed=/cache/update.zip\n--wipe_cache\n");
    board.device().unmount(Path::new(CACHE)).unwrap();
    let cache = board.device().open(Path::new("/dev/block/by-name/cache"), Open::Update).unwrap();
    cache.write_all_at(&[0; 4096], 0).unwrap();
    assert_eq!(board.run("", |_| unreachable!()).0, DONE);
    assert_eq!(board.last_install(), "/cache/update.zip\n1\n");
    board.assert_cleared();
}

#[test]
fn a_block_map_leads_to_a_package_on_an_unmounted_volume() {
    let board = Board::emmc();
    let zip = board.read("/cache/update.zip").unwrap();
    let data = board.device().open(Path::new("/dev/block/by-name/data"), Open::Update).unwrap();
    data.write_all_at(&zip[..512], 9000 * 512).unwrap();
    data.write_all_at(&zip[512..], 8000 * 512).unwrap();
    let (size, end) = (zip.len(), 7999 + zip.len().div_ceil(512));
    let map = format!("/dev/block/by-name/data\n{size} 512\n2\n9000 9001\n8000 {end}\n");
    board.write("/cache/recovery/block.map", map);
    assert_eq!(board.run("--update_package=@/cache/recovery/block.map", |_| ("", 0)).0, DONE);
    assert!(board.last_install().starts_with("@/cache/recovery/block.map\n1\n"));
}

#[test]
fn work_that_a_cut_would_not_restart_is_not_begun() {
    let board = Board::emmc();
    let too_long = format!("{INSTALL} --reason={}", "x".repeat(800));
    board.assert_refuses(&too_long, "would not restart this work");
    board.write("/etc/recovery.fstab", EMMC_FSTAB.replace("by-name/misc", "absent"));
    board.assert_refuses("--wipe_cache", "would not restart this work");
    assert!(board.read("/cache/update.zip").is_some());
}

#[test]
fn without_misc_the_command_file_carries_the_request() {
    let board = Board::emmc();
    board.write("/etc/recovery.fstab", EMMC_FSTAB.split_once('\n').unwrap().1);
    board.run_until_a_cut_in_the_updater(INSTALL);
    let (outcome, shown) = board.run("", |retry| ("", i32::from(!retry)));
    assert_eq!(outcome, DONE);
    assert!(shown.starts_with("Warning: with no /misc"));
    board.assert_cleared();
}

#[test]
fn without_an_fstab_nothing_is_touched() {
    let board = Board::emmc();
    board.set_block("--wipe_data\n");
    board.device().remove_file(Path::new("/etc/recovery.fstab")).unwrap();
    let outcome =
        run(board.device(), &Request::default(), &mut io::sink(), &mut |_, _, _| panic!());
    assert!(matches!(outcome, Err(Error::NoFstab)));
    assert_eq!(board.block().arguments, b"recovery\n--wipe_data\n");
}
