//! The formatter's output, judged by e2fsprogs.

use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Mutex;

use tempfile::NamedTempFile;

use super::*;
use crate::device::Kind;
use crate::testing::Tool;

const MIB: u64 = 1 << 20;
const GROUP: u64 = 128 * MIB;
const JUNK: u8 = 0xa5;

type Write = (u64, Vec<u8>);

/// Keeps the writes, in batches that syncs separate.
struct Recorder {
    size: u64,
    batches: Mutex<Vec<Vec<Write>>>,
}

impl File for Recorder {
    fn path(&self) -> &Path {
        Path::new("/dev/block/test")
    }

    fn kind(&self) -> Kind {
        Kind::BlockDevice
    }

    fn size(&self) -> Result<u64> {
        Ok(self.size)
    }

    fn read_at(&self, _: &mut [u8], _: u64) -> Result<usize> {
        panic!("the result must not depend on the old content")
    }

    fn write_at(&self, data: &[u8], offset: u64) -> Result<usize> {
        self.batches.lock().unwrap().last_mut().unwrap().push((offset, data.to_vec()));
        Ok(data.len())
    }

    fn sync(&self) -> Result<()> {
        self.batches.lock().unwrap().push(Vec::new());
        Ok(())
    }

    fn discard(&self, _: u64, _: u64, _: bool) -> Result<()> {
        panic!("a discard destroys some eMMC chips")
    }
}

fn record(size: u64, bytes: u64, labels: [Option<&[u8]>; 2]) -> (Result<()>, Vec<Vec<Write>>) {
    let file = Recorder { size, batches: Mutex::new(vec![Vec::new()]) };
    let [root_label, lost_and_found_label] = labels;
    let block_device = file.path();
    let request = Format {
        file_system: "ext4",
        block_device,
        bytes,
        point: None,
        root_label,
        lost_and_found_label,
    };
    (format(&file, &request), file.batches.into_inner().unwrap())
}

fn batches(bytes: u64, labels: [Option<&[u8]>; 2]) -> Vec<Vec<Write>> {
    let (outcome, mut batches) = record(bytes + MIB, bytes, labels);
    outcome.unwrap();
    assert!(batches.pop().unwrap().is_empty(), "the last writes are not synced");
    assert!(batches.iter().flatten().all(|(at, data)| at + data.len() as u64 <= bytes));
    batches
}

fn apply<'a>(image: &NamedTempFile, writes: impl IntoIterator<Item = &'a Write>) {
    writes.into_iter().for_each(|(at, data)| image.as_file().write_all_at(data, *at).unwrap());
}

/// Has junk where the first and last groups keep their metadata; the rest stays sparse.
fn formatted(bytes: u64, labels: [Option<&[u8]>; 2]) -> NamedTempFile {
    let image = NamedTempFile::new().unwrap();
    let groups =
        (0..bytes.div_ceil(GROUP)).filter(|group| *group < 4 || (group + 2) * GROUP > bytes);
    for start in groups.map(|group| group * GROUP) {
        apply(&image, [&(start, vec![JUNK; (bytes - start).min(8 * MIB) as usize])]);
    }
    image.as_file().set_len(bytes).unwrap();
    apply(&image, batches(bytes, labels).iter().flatten());
    image
}

fn assert_clean(e2fsck: &Tool, image: &NamedTempFile, options: &[&str]) {
    let report = e2fsck.run(&[&["-fn"], options, &[image.path().to_str().unwrap()]].concat());
    let size = image.as_file().metadata().unwrap().len();
    // Five passes and a summary; e2fsck exits with 0 after some of its questions.
    assert_eq!(report.lines().count(), 6, "{size} bytes:\n{report}");
}

#[test]
fn e2fsck_finds_nothing_at_any_size() {
    let Some(e2fsck) = Tool::find("e2fsck") else { return };
    let small =
        [2 * MIB, 4 * MIB, 5 * MIB + 513, 8 * MIB - 1, 8 * MIB, 16 * MIB - 16384, 100_000_007];
    let at_group_ends = [GROUP, GROUP + 4096, GROUP + 3 * MIB, 4 * GROUP, 4 * GROUP + 5 * MIB];
    for bytes in small.into_iter().chain(at_group_ends).chain([3_333_333_333, 512 * GROUP]) {
        assert_clean(&e2fsck, &formatted(bytes, [None; 2]), &[]);
    }
}

#[test]
#[ignore = "takes minutes"]
fn e2fsck_finds_nothing_at_random_sizes() {
    let Some(e2fsck) = Tool::find("e2fsck") else { return };
    let mut random = fastrand::Rng::with_seed(2);
    for round in 0..300 {
        let bytes = match round % 2 {
            0 => random.u64(2 * MIB..(4 * MIB) << (round / 2 % 15)),
            _ => random.u64(1..30) * GROUP + random.u64(..7 * MIB),
        };
        assert_clean(&e2fsck, &formatted(bytes, [Some(b"u:object_r:rootfs:s0"), None]), &[]);
    }
    assert_clean(&e2fsck, &formatted(1 << 40, [None; 2]), &[]);
}

#[test]
fn it_has_a_journal_and_only_the_old_features() {
    let Some(debugfs) = Tool::find("debugfs") else { return };
    let old = "has_journal resize_inode filetype extent sparse_super large_file";
    for (bytes, extra) in [(4 * MIB, ""), (4 * GROUP, ""), (5 * GROUP, " uninit_bg")] {
        let image = formatted(bytes, [None; 2]);
        let report = debugfs.run(&["-R", "features", image.path().to_str().unwrap()]);
        assert_eq!(report.trim(), format!("Filesystem features: {old}{extra}"));
    }
}

#[test]
fn both_folders_get_their_mode_and_label() {
    let Some((e2fsck, debugfs)) = Tool::find("e2fsck").zip(Tool::find("debugfs")) else { return };
    let (root, lost) = ("u:object_r:system_file:s0", "u:object_r:lost:s0,c1");
    for bytes in [4 * MIB, 16 * MIB] {
        let image = formatted(bytes, [Some(root.as_bytes()), Some(lost.as_bytes())]);
        assert_clean(&e2fsck, &image, &[]);
        for (path, mode, label) in [("/", "0755", root), ("/lost+found", "0700", lost)] {
            let report =
                debugfs.run(&["-R", &format!("stat {path}"), image.path().to_str().unwrap()]);
            assert!(report.contains(&format!("Mode:  {mode}")), "{report}");
            let attribute = format!("security.selinux ({}) = \"{label}\\000\"", label.len() + 1);
            assert!(report.contains(&attribute), "{report}");
        }
    }
}

#[test]
fn the_spare_superblock_is_usable() {
    let Some(e2fsck) = Tool::find("e2fsck") else { return };
    let image = formatted(2 * GROUP, [None; 2]);
    apply(&image, [&(0, vec![JUNK; 8192])]);
    assert_clean(&e2fsck, &image, &["-b", "32768", "-B", "4096"]);
}

#[test]
fn no_superblock_exists_while_the_rest_is_written() {
    let [first, spares, body, last] = &batches(2 * GROUP, [None; 2])[..] else {
        panic!("expected four syncs")
    };
    assert_eq!(first, &[(0, vec![0; 4096])]);
    assert_eq!(spares, &[(4096, vec![0; 4096]), (GROUP, vec![0; 4096])]);
    let places: Vec<_> = last.iter().map(|(at, data)| (*at, data.len())).collect();
    assert_eq!(places, [(GROUP, 1024), (1024, 1024)]);
    assert!(last.iter().all(|(_, superblock)| superblock[512..] == [0; 512]), "it could tear");
    for (at, data) in body {
        let written = *at..at + data.len() as u64;
        assert!(places.iter().all(|(place, _)| !written.contains(place)));
    }
    assert!(body.len() < 12, "{} writes for 8 MiB", body.len());
}

#[test]
fn an_impossible_request_is_refused_before_any_write() {
    let long = [b'x'; 901];
    for (size, bytes, label, reason) in [
        (MIB, MIB, None, "ext4 needs from 2097152 to 17592186040320 bytes, not 1048576"),
        (MIB, 0, None, "not 0"),
        (1 << 44, 1 << 44, None, "not 17592186044416"),
        (8 * MIB, 9 * MIB, None, "it has 8388608 bytes, but 9437184 were asked for"),
        (8 * MIB, 8 * MIB, Some(&long[..]), "a label has 901 bytes; the limit is 900"),
    ] {
        let (outcome, batches) = record(size, bytes, [label, None]);
        let message = outcome.unwrap_err().to_string();
        assert!(message.ends_with(reason), "{message}");
        assert_eq!(batches, [[]]);
    }
}

#[test]
fn the_largest_size_does_not_overflow() {
    let layout = Layout::new((1 << 44) - 1).unwrap();
    assert_eq!((layout.groups, layout.blocks_in(layout.groups - 1)), (131_072, 32_767));
    assert!(layout.spare_descriptor_blocks().is_empty());
}
