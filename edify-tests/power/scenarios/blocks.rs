//! Block-based packages.

use super::super::lists::{BLOCK, Update};
use super::super::model::{Board, Machine, Snapshot};
use super::super::package::{pair, patch, zip};
use super::super::scenario::{PACKAGE, Scenario};
use super::super::storage::dynamic::{SUPER, fill, with_super};
use super::ROOMY;
use super::partitions::images;
use crate::device::Device;
use crate::hash::Sha1;
use crate::storage::dynamic;

pub const SYSTEM: &str = "/dev/block/system";

/// The script of a package, in its two phases, and the entries that it names.
#[derive(Default)]
struct Parts {
    checks: String,
    updates: String,
    entries: Vec<(String, Vec<u8>)>,
}

impl Parts {
    /// `device` is an expression. Lists without hashes get no check, which would refuse every second run.
    fn add(&mut self, name: &str, device: &str, update: &Update) {
        let arguments = format!(
            r#"{device}, package_extract_file("{name}.list"), "{name}.new", "{name}.patch""#
        );
        let has_source = update.commands.iter().any(|command| command.text.starts_with(['m', 'b']));
        if update.version >= 3 && has_source {
            let (blocks, hash) = (update.old.len() / BLOCK, Sha1::of(&update.old));
            self.checks += &format!(
                "range_sha1({device}, \"2,0,{blocks}\") == \"{hash}\" || block_image_verify({arguments}) || abort(\"E1004\");\n"
            );
        }
        let test = if update.version >= 4 { r#" || abort("E1001")"# } else { "" };
        self.updates += &format!("block_image_update({arguments}){test};\n");
        let contents =
            [update.list().into_bytes(), update.new_data.clone(), update.patch_data.clone()];
        self.entries.extend(
            ["list", "new", "patch"]
                .map(|ending| format!("{name}.{ending}"))
                .into_iter()
                .zip(contents),
        );
    }

    fn add_op_list(&mut self, op_list: &str) {
        self.updates += "assert(update_dynamic_partitions(package_extract_file(\"op_list\")));\n";
        self.entries.push(("op_list".into(), op_list.into()));
    }

    fn zip(&self) -> Vec<u8> {
        let entries: Vec<_> = self
            .entries
            .iter()
            .map(|(name, content)| (name.as_str(), content.as_slice()))
            .collect();
        zip(&format!("{}{}", self.checks, self.updates), &entries)
    }
}

pub fn package(update: &Update) -> Vec<u8> {
    let mut parts = Parts::default();
    parts.add("system", &format!("{SYSTEM:?}"), update);
    parts.zip()
}

/// One partition. `prepare` may leave things on the board.
pub fn single(
    name: String,
    update: Update,
    cache: u64,
    prepare: impl FnOnce(Board, &Update) -> Board,
) -> Scenario {
    let board = Board::new(cache)
        .disk("system", &update.old, update.old.len())
        .file(PACKAGE, package(&update));
    let start = prepare(board, &update).finish();
    Scenario::new(format!("{name}:\n{}", update.list()), start, move |end| {
        update.check(end.bytes(SYSTEM).unwrap())
    })
}

pub fn random(seed: u64, version: u8) -> Scenario {
    single(
        format!("random list {seed}"),
        Update::random(seed, version, 14, 14),
        ROOMY,
        |board, _| board,
    )
}

/// /cache has the room that the list's header asks for, and the journal's own eight blocks.
pub fn random_with_tight_cache(seed: u64) -> Scenario {
    let update = Update::random(seed, 4, 14, 14);
    let cache = ((update.most_stashed + 8) * BLOCK) as u64;
    single(format!("random list {seed} with a tight cache"), update, cache, |board, _| board)
}

/// /cache has so little to spare that whether the list runs in waves changes from one cut to the next.
pub fn random_with_a_little_room(seed: u64) -> Scenario {
    let update = Update::random(seed, 4, 24, 24);
    let blocks = update.most_stashed * (2 + seed as usize % 5) / 2 + 8;
    let name = format!("random list {seed} with {blocks} blocks of cache");
    single(name, update, (blocks * BLOCK) as u64, |board, _| board)
}

pub fn with_hash_tree(seed: u64) -> Scenario {
    let mut update = Update::random(seed, 4, 9, 9);
    update.add_hash_tree();
    single(format!("list {seed} with a hash tree"), update, ROOMY, |board, _| board)
}

/// So many blocks are saved at once that a journal record takes several slots.
pub fn long(seed: u64, version: u8) -> Scenario {
    let update = Update::random(seed, version, 1200, 1200);
    let mut scenario = single(String::new(), update, ROOMY, |board, _| board);
    scenario.name = format!("long list {seed} of version {version}");
    scenario
}

pub fn full(seed: u64, version: u8) -> Scenario {
    single(format!("full list {seed}"), Update::full(seed, version, 8), ROOMY, |board, _| board)
}

/// Two lists and a boot patch in one package.
pub fn several_partitions(seed: u64, version: u8) -> Scenario {
    let updates = [
        ("system", Update::random(seed, version, 9, 9)),
        ("vendor", Update::random(!seed, version, 8, 8)),
    ];
    let (mut board, mut parts) = (Board::new(ROOMY), Parts::default());
    for (name, update) in &updates {
        board = board.disk(name, &update.old, update.old.len());
        parts.add(name, &format!("\"/dev/block/{name}\""), update);
    }
    let (old, new) = images(seed);
    let specs =
        format!(r#""EMMC:/dev/block/boot:{}", "EMMC:/dev/block/boot:{}""#, pair(&new), pair(&old));
    parts.checks += &format!("patch_partition_check({specs}) || abort(\"E3005\");\n");
    parts.updates += &format!(
        "patch_partition({specs}, package_extract_file(\"boot.p\")) || abort(\"E3008\");\n"
    );
    parts.entries.push(("boot.p".into(), patch(&old, &new)));
    let board = board.disk("boot", &old, 20 << 10).file(PACKAGE, parts.zip());
    Scenario::new(
        format!("several partitions {seed}, version {version}"),
        board.finish(),
        move |end| {
            updates.iter().for_each(|(name, update)| {
                update.check(end.bytes(&format!("/dev/block/{name}")).unwrap())
            });
            assert!(end.bytes("/dev/block/boot").unwrap().starts_with(&new));
        },
    )
}

fn op_list(system: usize, vendor: usize) -> String {
    format!(
        "remove_all_groups\nadd_group main 0\nadd system main\nadd vendor main\nresize system {}\nresize vendor {}\n",
        system * BLOCK,
        vendor * BLOCK
    )
}

/// vendor is patched and shrinks. Then system grows into that room, and is patched.
pub fn dynamic_incremental(seed: u64) -> Scenario {
    let (system, vendor) = (Update::random(seed, 4, 6, 10), Update::random(!seed, 4, 10, 6));
    let board = with_super(Board::new(ROOMY), 16, &op_list(6, 10));
    for (name, update) in [("system", &system), ("vendor", &vendor)] {
        fill(board.device(), name, &update.old);
        board.device().unmap(name).unwrap();
    }
    let mut parts = Parts::default();
    parts.add("vendor", r#"map_partition("vendor")"#, &vendor);
    parts.add_op_list("resize vendor 24576\nadd_group soc 0\nadd odm soc\nresize system 40960\n");
    parts.add("system", r#"map_partition("system")"#, &system);
    let name = format!("dynamic incremental {seed}:\n{}{}", vendor.list(), system.list());
    logical(name, board.file(PACKAGE, parts.zip()), system, vendor)
}

pub fn dynamic_full(seed: u64) -> Scenario {
    let (system, vendor) = (Update::full(seed, 4, 8), Update::full(seed + 1, 4, 6));
    let mut parts = Parts::default();
    parts.add_op_list(&op_list(8, 6));
    parts.add("system", r#"map_partition("system")"#, &system);
    parts.add("vendor", r#"map_partition("vendor")"#, &vendor);
    let board = with_super(Board::new(ROOMY), 16, &op_list(6, 10)).file(PACKAGE, parts.zip());
    logical(format!("dynamic full {seed}"), board, system, vendor)
}

fn logical(name: String, board: Board, system: Update, vendor: Update) -> Scenario {
    Scenario::new(name, board.finish(), move |end: &Snapshot| {
        let image = end.bytes(SUPER).unwrap();
        let machine =
            Machine::boot(Board::new(0).disk("by-name/super", image, image.len()).finish());
        let device: &dyn Device = &machine;
        for (name, update) in [("system", &system), ("vendor", &vendor)] {
            update.check(
                &device.read(&dynamic::map(device, name.as_bytes()).unwrap(), 1 << 20).unwrap(),
            );
        }
    })
}
