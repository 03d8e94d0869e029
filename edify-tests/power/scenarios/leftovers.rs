//! Devices on which an original updater, or another package, has left something.

use fastrand::Rng;

use super::super::lists::{BLOCK, Effect, Update};
use super::super::model::{Board, Loss};
use super::super::noise;
use super::super::package::patch;
use super::super::scenario::{Conditions, Scenario};
use super::blocks::{self, SYSTEM};
use super::files::{self, Patched, Space};
use super::partitions::{self, Flash};
use super::{ONE_BACKUP, ROOMY};
use crate::device::Open;
use crate::hash::Sha1;

const BACKUP: &str = "/cache/saved.file";
const LAST_COMMAND: &str = "/cache/recovery/last_command";

fn stash_folder() -> String {
    format!("/cache/recovery/{}", Sha1::of(SYSTEM.as_bytes()))
}

/// Plays the updater of that Android version up to the command `stop`, in the middle of which the power goes.
fn play_original(mut board: Board, update: &Update, android: u8, stop: usize) -> Board {
    let stash = |hash: Sha1| format!("{}/{hash}", stash_folder());
    let exists = |board: &Board, path: &str| board.device().find(path.as_ref()).unwrap().is_some();
    board = board.folder(stash_folder());
    let disk = board.device().open(SYSTEM.as_ref(), Open::Update).unwrap();
    for (index, command) in update.commands.iter().enumerate().take(stop + 1) {
        let position = format!("{index}\n{}", command.text);
        let stashed = match &command.effect {
            Effect::Stash(data) | Effect::Write { overlap: Some(data), .. } => {
                Some((stash(Sha1::of(data)), data))
            }
            _ => None,
        };
        let stashed = stashed.filter(|(path, _)| !exists(&board, path));
        if let Some((path, data)) = &stashed {
            if index == stop && matches!(command.effect, Effect::Stash(_)) {
                return board.file(&format!("{path}.partial"), &data[..1000]);
            }
            board = board.file(path, data);
            if android == 9 {
                board = board.file(LAST_COMMAND, &position);
            }
        }
        match &command.effect {
            Effect::Write { target, .. } => {
                let size = if index == stop { BLOCK / 2 } else { BLOCK };
                for block in target {
                    disk.write_all_at(&update.new[block][..size], (block * BLOCK) as u64).unwrap();
                }
                if let Some((path, _)) = stashed.filter(|_| index < stop) {
                    board.device().remove_file(path.as_ref()).unwrap();
                }
            }
            Effect::Free(hash) => {
                board.device().remove_if_present(stash(*hash).as_ref()).unwrap();
            }
            Effect::Stash(_) | Effect::Nothing => {}
        }
        if android >= 10 && index < stop {
            board = board.file(LAST_COMMAND, &position);
        }
    }
    board
}

/// A block update as Android 7, 9 and 11 leave it, when cut in each command.
pub fn block_update_begun_by_an_original(seed: u64) -> Vec<Scenario> {
    let update = || Update::random(seed, 4, 12, 12);
    let moments =
        (0..update().commands.len()).flat_map(|stop| [7, 9, 11].map(|android| (android, stop)));
    let scenario = |(android, stop)| {
        let name = format!("list {seed}, which Android {android} ran up to command {stop}");
        blocks::single(name, update(), ROOMY, |board, update| {
            play_original(board, update, android, stop)
        })
    };
    moments.map(scenario).collect()
}

/// The original has moved a source to /cache and half written its target, or half written the boot partition.
pub fn patch_begun_by_an_original(seed: u64) -> Vec<Scenario> {
    let [file, ..] = Patched::all(seed);
    let in_file = files::incremental_on(seed, Flash::Emmc, Space::Little, |board| {
        board.device().remove_file(file.source.as_ref()).unwrap();
        let board = board.file(BACKUP, &file.old).file("/system/bin/tool.patch", &file.new[..1000]);
        files::decorate(&board, BACKUP);
        board
    });
    let in_partition = |flash| {
        partitions::apply_patch_on(seed, flash, |old| {
            let torn = [&partitions::images(seed).1[..2048], &old[2048..]].concat();
            partitions::with_boot(Board::new(ONE_BACKUP), flash, &torn).file(BACKUP, old)
        })
    };
    vec![in_file, in_partition(Flash::Emmc), in_partition(Flash::Nand)]
}

/// Every file that an original can leave, all of them about some other package.
pub fn files_of_another_package(seed: u64) -> Vec<Scenario> {
    let litter = |board: Board, update: &Update| {
        let last = update.commands.len() - 1;
        // Even the same text at the same place proves nothing about the blocks.
        let text = if seed.is_multiple_of(2) { &update.commands[last].text } else { "zero 2,0,1" };
        let mut board = board
            .file(LAST_COMMAND, format!("{last}\n{text}"))
            .file(&format!("{}.UPDATED", stash_folder()), "")
            .file(&format!("{}/0", stash_folder()), noise(seed, BLOCK));
        for command in &update.commands {
            if let Effect::Stash(data) | Effect::Write { overlap: Some(data), .. } = &command.effect
            {
                board = board.file(
                    &format!("{}/{}", stash_folder(), Sha1::of(data)),
                    noise(seed, data.len()),
                );
            }
        }
        board
    };
    let updates =
        [Update::full(seed, 4, 8), Update::random(seed, 2, 9, 9), Update::random(seed, 4, 9, 9)];
    let lists = updates
        .map(|update| blocks::single(format!("list {seed} among litter"), update, ROOMY, litter));
    let backup = patch(b"", &noise(seed, 5000));
    let in_file = files::incremental_on(seed, Flash::Emmc, Space::Little, |board| {
        board.file(BACKUP, &backup)
    });
    let in_partition = partitions::apply_patch_on(seed, Flash::Emmc, |old| {
        partitions::with_boot(Board::new(ONE_BACKUP), Flash::Emmc, old).file(BACKUP, &backup)
    });
    lists.into_iter().chain([in_file, in_partition]).collect()
}

/// `first` was cut somewhere, or ran to its end. The partition was then flashed with what `second` starts from.
pub fn after_a_reflash(
    seed: u64,
    first: &Scenario,
    second: impl Fn() -> Scenario,
) -> Vec<Scenario> {
    let ((record, _), mut rng) = (first.reference(Conditions::PLAIN), Rng::with_seed(seed));
    let scenario = |cut| {
        let mut scenario = second();
        scenario.start.volumes[1] =
            record.crash(cut, &mut rng, |_| Loss::Nothing).volumes.swap_remove(1);
        scenario.name = format!(
            "/cache as after {} of {}; then {}",
            record.summary(cut),
            first.name,
            scenario.name
        );
        scenario
    };
    (0..=record.last_cut()).map(scenario).collect()
}
