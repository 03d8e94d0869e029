//! Block updates between random images.

use std::collections::BTreeSet;

use fastrand::Rng;

use crate::build::Build;
use crate::lists;
use crate::samples::{edited, gzip, noise, prose, seeds, sparse};
use crate::support::Folder;
use crate::support::samples::BLOCK;

const PARTITION: &str = "[partitions.system]\nsize = \"4M\"\n[partitions.boot]\nsize = \"1M\"";
const LIST: &str = "system.transfer.list";

#[derive(Clone)]
struct File {
    name: u32,
    content: Vec<u8>,
    gzipped: bool,
}

impl File {
    fn random(random: &mut Rng) -> Self {
        let size = random.usize(1..6 * BLOCK);
        let (content, gzipped) = match random.u8(..6) {
            0 => (vec![0; size], false),
            // Many files then have equal blocks.
            1 => (vec![random.u8(1..3); size], false),
            2 => (prose(random, 2 * size), true),
            3 => (prose(random, size), false),
            _ => (noise(random, size), false),
        };
        Self { name: random.u32(..), content, gzipped }
    }
}

/// Files laid end to end, with their block map.
struct Image {
    bytes: Vec<u8>,
    map: String,
}

impl Image {
    fn of(random: &mut Rng, files: &[File]) -> Self {
        let (mut bytes, mut map) = (noise(random, BLOCK), String::new());
        for file in files {
            let first = bytes.len() / BLOCK;
            bytes.extend(if file.gzipped { gzip(&file.content) } else { file.content.clone() });
            bytes.resize(bytes.len().next_multiple_of(BLOCK), 0);
            map += &format!("/file {}.bin {first}-{}\n", file.name, bytes.len() / BLOCK - 1);
        }
        Self { bytes, map }
    }

    fn pair(random: &mut Rng) -> [Self; 2] {
        let old: Vec<File> = (0..random.usize(1..24)).map(|_| File::random(random)).collect();
        let mut new = old.clone();
        for _ in 0..random.usize(..16) {
            let (one, other) = (random.usize(..new.len()), random.usize(..new.len()));
            match random.u8(..8) {
                0 => new.insert(one, File::random(random)),
                1 if new.len() > 1 => drop(new.remove(one)),
                2 => new.push(File { name: random.u32(..), ..new[one].clone() }),
                3 | 4 => new.swap(one, other),
                _ => new[one].content = edited(random, &new[one].content),
            }
        }
        [old, new].map(|files| Self::of(random, &files))
    }
}

#[test]
fn random_raw_pairs_install_with_and_without_maps() {
    let mut commands = BTreeSet::new();
    for seed in seeds(24) {
        let random = &mut Rng::with_seed(seed);
        let ([old, new], folder) = (Image::pair(random), Folder::with_partitions(PARTITION));
        for (name, image) in [("old", &old), ("new", &new)] {
            folder.write(&format!("{name}.img"), &image.bytes);
            folder.write(&format!("{name}.map"), &image.map);
        }
        folder.pack_plain("old.img").succeeds();
        folder.install().succeeds();
        folder.assert_holds("system", &old.bytes);

        let cache_blocks = [16, 40, 4096][random.usize(..3)];
        let maps = if seed % 2 == 0 { "--old-map old.map --map new.map" } else { "" };
        folder
            .pack_plain(&format!("--cache-size {} {maps} -i old.img new.img", cache_blocks * BLOCK))
            .succeeds();
        commands.extend(lists::check(&folder.entry(LIST), 4, cache_blocks));
        for _again in 0..2 {
            folder.install().succeeds();
            folder.assert_holds("system", &new.bytes);
        }
    }
    assert_eq!(
        Vec::from_iter(commands),
        ["bsdiff", "free", "imgdiff", "move", "new", "stash", "zero"]
    );
}

#[test]
fn random_sparse_pairs_install_in_every_list_version() {
    for seed in seeds(16) {
        let random = &mut Rng::with_seed(1000 + seed);
        let (images, folder) = (Image::pair(random), Folder::with_partitions(PARTITION));
        let version = seed as usize % 4 + 1;
        let cache_blocks = [16, 64, 4096][random.usize(..3)];
        for (number, image) in [1, 2].into_iter().zip(&images) {
            let mut blocks: Vec<_> = image.bytes.chunks(BLOCK).map(Some).collect();
            blocks.resize(1024, None);
            blocks[random.usize(600..1024)] = Some(&[7; BLOCK]);
            let mut build = Build::new(20 + version as u32, number);
            build.put("IMAGES/system.img", sparse(&blocks)).put("IMAGES/system.map", &image.map);
            build.setting(&format!("cache_size={}", cache_blocks * BLOCK)).write(&folder);

            let from = if number == 2 { "-i 1.zip" } else { "" };
            folder.ota(&format!("pack --block {from} {number}.zip out.zip")).succeeds();
            lists::check(&folder.entry(LIST), version, cache_blocks);
            for _again in 0..number {
                folder.install().succeeds();
                let flash = folder.read("dev/system.img");
                let right = |(held, wanted): (&[u8], &Option<&[u8]>)| {
                    wanted.is_none_or(|data| data == held)
                };
                assert!(flash.chunks(BLOCK).zip(&blocks).all(right));
            }
        }
    }
}

#[test]
fn moved_and_shifted_data_is_found_without_a_map() {
    let (random, folder) = (&mut Rng::with_seed(1), Folder::with_partitions(PARTITION));
    let [first, moved, shifted, fixed] =
        [1, 70, 70, 30].map(|blocks| noise(random, blocks * BLOCK));
    let new = [&first[..], &fixed[..100], &shifted[..70 * BLOCK - 100], &moved, &fixed].concat();
    folder.write("old.img", [first, moved, shifted, fixed].concat());
    folder.write("new.img", &new);
    folder.pack_plain("old.img").succeeds();
    folder.install().succeeds();
    folder.pack_plain("-i old.img new.img").succeeds();
    assert!(folder.read("out.zip").len() < 2 * BLOCK, "{}", folder.entry(LIST));
    folder.install().succeeds();
    folder.assert_holds("system", &new);
}

#[test]
fn any_wrong_source_block_is_refused_before_the_first_write() {
    let (random, folder) = (&mut Rng::with_seed(2), Folder::with_partitions(PARTITION));
    let [kept, moved, changed] = [2, 1, 1].map(|blocks| noise(random, blocks * BLOCK));
    let old = [&kept[..], &moved, &changed].concat();
    folder.write("old.img", &old);
    folder.write("new.img", [&kept[..], &[1], &changed[1..], &moved].concat());
    folder.pack_plain("-i old.img new.img").succeeds();
    for block in (0..4).rev() {
        let mut damaged = old.clone();
        damaged[block * BLOCK + 9] ^= 1;
        damaged.resize(4 << 20, 0);
        folder.write("dev/system.img", &damaged);
        if block == 0 {
            folder.install().succeeds();
            folder.assert_holds("system", &folder.read("new.img"));
        } else {
            folder.install().fails("does not hold the build");
            folder.assert_holds("system", &damaged);
        }
    }
}

#[test]
fn images_may_end_within_a_block() {
    let (random, folder) = (&mut Rng::with_seed(3), Folder::with_partitions(PARTITION));
    let mut flash = noise(random, 4 << 20);
    folder.write("dev/system.img", &flash);
    folder.write("old.img", &flash[..3 * BLOCK + 5]);
    flash[BLOCK] ^= 1;
    folder.write("new.img", &flash[..3 * BLOCK + 5]);
    folder.pack_plain("-i old.img new.img").says("padded with zeros");
    folder.install().succeeds();
    folder.assert_holds("system", &flash[..3 * BLOCK + 5]);
}

#[test]
fn images_for_mtd_are_written_and_patched_whole() {
    let random = &mut Rng::with_seed(4);
    let folder =
        Folder::with_partitions("[[mtd]]\nname = \"boot\"\nsize = \"1M\"\nerase_size = \"128K\"");
    let old = noise(random, 20_000);
    let new = edited(random, &old);
    folder.write("old.img", &old);
    folder.write("new.img", &new);
    for (inputs, entry, result) in
        [("old.img", "boot.img", old), ("-i old.img new.img", "patch/boot.img.p", new)]
    {
        folder.ota(&format!("pack -b updater --partition MTD:boot {inputs} -o out.zip")).succeeds();
        assert!(folder.package().member(entry).is_some());
        folder.install().succeeds();
        folder.assert_holds("boot", &result);
    }
}

#[test]
fn the_number_of_threads_changes_no_byte() {
    let folder = Folder::with_partitions(PARTITION);
    let [old, new] = Image::pair(&mut Rng::with_seed(5));
    folder.write("old.img", old.bytes);
    folder.write("new.img", new.bytes);
    let [one, many] = [1, 7].map(|threads| {
        folder.pack_plain(&format!("-t {threads} -i old.img new.img")).succeeds();
        folder.read("out.zip")
    });
    assert!(one == many);
}
