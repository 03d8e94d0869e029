//! Trees and parity made by `veritysetup` are the reference.

use std::fs;
use std::ops::Range;

use tempfile::NamedTempFile;

use super::samples::{Description, SALT};
use super::*;
use crate::device::File;
use crate::hash::{from_hex, to_hex};
use crate::testing::{MemoryFile, Tool};

/// With the tree, three rounds of interleaving.
const DATA: usize = 600;
const ZERO_BLOCK: usize = 30;
const ALL: &[Range<u32>] = &[300..u32::MAX, 0..300];

fn data(blocks: usize) -> Vec<u8> {
    let mut data = vec![0; blocks * BLOCK];
    fastrand::Rng::with_seed(3).fill(&mut data);
    data.chunks_mut(BLOCK).skip(ZERO_BLOCK).take(1).for_each(|block| block.fill(0));
    data
}

/// Puts the tree of the first `data` blocks behind them, and appends parity for the whole
/// image if `roots` is given. Gives the root.
fn protect(
    tool: &Tool,
    image: &mut Vec<u8>,
    data: usize,
    hash: &str,
    roots: Option<usize>,
) -> String {
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, &image).unwrap();
    let (path, salt, end) = (file.path().display(), to_hex(SALT), data * BLOCK);
    let mut command = format!(
        "format\n{path}\n{path}\n--no-superblock\n--hash={hash}\n--salt={salt}\n\
         --data-blocks={data}\n--hash-offset={end}"
    );
    if let Some(roots) = roots {
        command +=
            &format!("\n--fec-device={path}\n--fec-offset={}\n--fec-roots={roots}", image.len());
    }
    let report = tool.run(&command.lines().collect::<Vec<_>>());
    *image = fs::read(&file).unwrap();
    report.lines().find_map(|line| line.strip_prefix("Root hash:")).unwrap().trim().to_owned()
}

#[derive(Clone, Copy, Debug)]
enum Layout {
    MetadataAfterTree,
    MetadataBeforeTree,
    Avb { algorithm: &'static str, roots: usize },
}

const LAYOUTS: [Layout; 3] = [
    Layout::MetadataAfterTree,
    Layout::MetadataBeforeTree,
    Layout::Avb { algorithm: "sha1", roots: 2 },
];

fn partition(tool: &Tool, layout: Layout) -> (Vec<u8>, Description) {
    let (algorithm, roots) = match layout {
        Layout::Avb { algorithm, roots } => (algorithm, roots),
        _ => ("sha256", 2),
    };
    let mut image = data(DATA);
    let root = from_hex(protect(tool, &mut image, DATA, algorithm, None).as_bytes()).unwrap();
    let parity_start = image.len() / BLOCK;
    let mut about =
        Description { algorithm, root, data: DATA, tree_start: DATA, roots, parity_start };
    let metadata_at = match layout {
        Layout::Avb { .. } => {
            protect(tool, &mut image, DATA, algorithm, Some(roots));
            image.extend(about.avb_footer());
            return (image, about);
        }
        Layout::MetadataAfterTree => image.len(),
        Layout::MetadataBeforeTree => {
            about.tree_start += 8;
            DATA * BLOCK
        }
    };
    about.parity_start += 8;
    image.splice(metadata_at..metadata_at, about.metadata());
    // One block of data has no tree, so this only adds the parity.
    protect(tool, &mut image, 1, algorithm, Some(roots));
    image.extend(about.fec_footer());
    (image, about)
}

fn damaged(image: &[u8], blocks: impl IntoIterator<Item = usize>) -> Vec<u8> {
    let (mut image, mut random) = (image.to_vec(), fastrand::Rng::with_seed(4));
    blocks.into_iter().for_each(|block| random.fill(&mut image[block * BLOCK..][..BLOCK]));
    image
}

/// The count of repairs or the error, and what is durable afterwards.
fn recovered(image: &[u8], blocks: &[Range<u32>]) -> (String, Vec<u8>) {
    let file = MemoryFile::new(image);
    let outcome = recover(&file, blocks).map_or_else(|error| error.to_string(), |n| n.to_string());
    (outcome, file.durable())
}

#[track_caller]
fn assert_recovers(image: &[u8], outcome: &str, expected: &[u8]) {
    let (actual, after) = recovered(image, ALL);
    assert_eq!(actual, outcome);
    assert!(after == expected, "the content is wrong");
}

fn written(tree: &HashTree, max_held: u64, data: &[u8]) -> (Result<()>, Vec<u8>) {
    let blocks = tree.size_in_blocks((data.len() / BLOCK) as u64) as usize;
    let file = MemoryFile::new(&vec![0xee; (1 + blocks) * BLOCK]);
    let outcome = tree.write_holding(max_held, &data, &file, 1);
    file.sync().unwrap();
    (outcome, file.durable().split_off(BLOCK))
}

#[test]
fn trees_equal_those_of_veritysetup_whether_held_or_streamed() {
    let Some(tool) = Tool::find("veritysetup") else { return };
    let two_levels = ["sha1", "sha256", "sha384", "SHA512"].map(|name| (name, 129));
    for (algorithm, blocks) in
        [("sha256", 2), ("sha256", 128), ("sha512", 4097)].into_iter().chain(two_levels)
    {
        let mut image = data(blocks);
        let root = protect(&tool, &mut image, blocks, algorithm, None);
        let (data, expected) = image.split_at(blocks * BLOCK);
        let tree = HashTree::parse(algorithm.as_bytes(), to_hex(SALT).as_bytes(), root.as_bytes());
        for max_held in [0, 100] {
            let (outcome, actual) = written(tree.as_ref().unwrap(), max_held, data);
            outcome.unwrap();
            assert!(actual == expected, "{algorithm}, {blocks} blocks");
        }
    }
}

#[test]
fn known_roots_are_reached_with_padding_or_a_stripped_salt() {
    let data: Vec<u8> = (0..128).flat_map(|byte| [byte; BLOCK]).collect();
    // The roots come from Python's hashlib.
    for (algorithm, salt, root) in [
        ("sha256", "00005a17", "1156eca3f1f4900add86f087257845364d2176d47aa36bc54a7222cc26d0cf78"),
        ("sha1", "5a17", "946c40bd198302a67779e4a12543f31526ab643b000000000000000000000000"),
        ("blake2b-256", "5a17", "45a5472581ae2addf94a5289fb6cc3181ad129638e320804742447124fc8c165"),
    ] {
        let tree = HashTree::parse(algorithm.as_bytes(), salt.as_bytes(), root.as_bytes()).unwrap();
        for max_held in [0, 100] {
            let (outcome, top) = written(&tree, max_held, &data);
            outcome.unwrap();
            assert_eq!(tree.algorithm.digest(b"\x5a\x17", &top), tree.root);
        }
    }
}

#[test]
fn a_wrong_root_writes_nothing() {
    let tree = HashTree::parse(b"sha1", b"0001", &[b'0'; 40]).unwrap();
    for max_held in [0, 100] {
        let (outcome, after) = written(&tree, max_held, &data(200));
        assert!(matches!(outcome, Err(Error::Root { .. })));
        assert!(after.iter().all(|&byte| byte == 0xee));
    }
    let message =
        |algorithm, salt| HashTree::parse(algorithm, salt, b"00").unwrap_err().to_string();
    assert!(message(b"md5", b"00").starts_with("hash algorithm \"md5\" is not"));
    assert_eq!(message(b"sha1", b"0"), "the salt \"0\" is not up to 256 bytes in hex");
    assert_eq!(message(b"sha1", b"00"), "the root \"00\" is not 20 bytes in hex");
}

#[test]
fn two_blocks_of_each_group_are_repaired_in_every_layout() {
    let Some(tool) = Tool::find("veritysetup") else { return };
    for layout in LAYOUTS {
        let (image, about) = partition(&tool, layout);
        assert_recovers(&image, "0", &image);
        assert_recovers(&damaged(&image, [DATA - 1]), "1", &image);
        assert_recovers(&damaged(&image, 0..6), "6", &image);
        // The whole tree, so that nothing tells at first which other block of a group is bad.
        assert_recovers(&damaged(&image, about.tree_start..about.tree_start + 6), "6", &image);
        // A block of the tree, and one of the same group whose digest it holds.
        let leaves = about.tree_start + 1;
        assert_recovers(&damaged(&image, [leaves, leaves % 3]), "2", &image);
    }
}

#[test]
fn only_confirmed_content_of_listed_blocks_is_written() {
    let Some(tool) = Tool::find("veritysetup") else { return };
    let (image, about) = partition(&tool, Layout::MetadataAfterTree);
    let three = damaged(&image, [1, 4, 7]);
    assert_recovers(&three, "block 1 is damaged beyond repair", &three);
    let no_parity = damaged(&image, (about.parity_start..).take(6).chain([5]));
    assert_recovers(&no_parity, "block 5 is damaged beyond repair", &no_parity);

    let (outcome, after) = recovered(&damaged(&image, [1, 2]), &[2..3, 9..10]);
    assert!(outcome == "1" && after == damaged(&image, [1]));
    // Zeros need no parity, and their repair makes room for the other two.
    let (outcome, after) = recovered(&damaged(&image, [ZERO_BLOCK, 0, 3]), &[30..31, 0..9]);
    assert!(outcome == "3" && after == image);
}

#[test]
fn scattered_bytes_more_roots_and_unreadable_blocks_are_repaired() {
    let Some(tool) = Tool::find("veritysetup") else { return };
    let (image, _) = partition(&tool, Layout::Avb { algorithm: "sha512", roots: 6 });
    assert_recovers(&damaged(&image, (0..6).map(|step| 1 + 3 * step)), "6", &image);

    let mut scattered = image.clone();
    (0..8).for_each(|step| scattered[step * (3 * BLOCK + 1)] ^= 0x10);
    assert_recovers(&scattered, "8", &image);

    let file = MemoryFile::new(&damaged(&image, [7]));
    file.wear_out(7 * BLOCK);
    assert_eq!(recover(&file, ALL).unwrap(), 1);
    assert!(file.durable() == image);
}

#[test]
fn damaged_or_disabled_metadata_is_no_obstacle() {
    let Some(tool) = Tool::find("veritysetup") else { return };
    let (image, about) = partition(&tool, Layout::MetadataAfterTree);
    let (metadata, footer) = ((about.parity_start - 8) * BLOCK, image.len() - BLOCK);
    let root = metadata + 310;
    for (offset, bytes, block) in
        [(metadata, b"VOFF", 0), (metadata, b"junk", 1), (root, b"0000", 1), (footer, b"junk", 0)]
    {
        let mut changed = image.clone();
        changed[offset..][..4].copy_from_slice(bytes);
        assert_recovers(&damaged(&changed, [block]), "1", &changed);
    }
}

#[test]
fn a_partition_without_parity_says_so() {
    for image in [data(3), Vec::new()] {
        assert_recovers(&image, "the partition has no error-correction data", &image);
    }
}
