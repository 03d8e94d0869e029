//! Random block updates. The model is plain: each target is made from the old image, in no order.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use sha2::{Digest, Sha256};

use super::{noise, package};
use crate::hash::{Sha1, to_hex};

pub const BLOCK: usize = 4096;

pub struct Update {
    pub version: u8,
    pub old: Vec<u8>,
    /// The blocks that have a defined content afterwards.
    pub new: BTreeMap<usize, Vec<u8>>,
    pub commands: Vec<Command>,
    pub new_data: Vec<u8>,
    pub patch_data: Vec<u8>,
    /// The blocks of /cache that Android's generator would ask for.
    pub most_stashed: usize,
}

pub struct Command {
    pub text: String,
    pub effect: Effect,
}

/// What an original updater does for a command.
pub enum Effect {
    Stash(Vec<u8>),
    Free(Sha1),
    /// `overlap` is the whole source, which it stashes for the time of the write.
    Write {
        target: Vec<usize>,
        overlap: Option<Vec<u8>>,
    },
    Nothing,
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Zero,
    New,
    Move,
    Diff,
}

struct Transfer {
    kind: Kind,
    source: Vec<usize>,
    target: Vec<usize>,
}

/// Source blocks of the transfer `user` that the transfer `spoiler` overwrites before it.
struct Rescue {
    spoiler: usize,
    user: usize,
    positions: Vec<usize>,
    blocks: Vec<usize>,
}

impl Update {
    /// Changes the first `new_blocks` of an image of `old_blocks`, which it may outgrow.
    pub fn random(seed: u64, version: u8, old_blocks: usize, new_blocks: usize) -> Self {
        let mut rng = Rng::with_seed(seed);
        // Equal blocks give equal stash ids, and targets that look finished before they are.
        let variety = [2, 5, u64::MAX][rng.usize(..3)];
        let old = (0..old_blocks).flat_map(|_| noise(seed ^ rng.u64(..variety), BLOCK)).collect();
        let (transfers, unused) = random_transfers(&mut rng, version, old_blocks, new_blocks);
        let mut update = Self::empty(version, old);
        update.add_transfers(&mut rng, &transfers);
        for block in unused {
            match rng.bool() && block < old_blocks {
                true => drop(update.new.insert(block, update.read(&[block]))),
                false => update.push(format!("erase {}", ranges(&[block])), Effect::Nothing),
            }
        }
        update
    }

    /// What a full package does: erase everything, then write some of it.
    pub fn full(seed: u64, version: u8, blocks: usize) -> Self {
        let mut update = Self::empty(version, noise(seed, blocks * BLOCK));
        update.push(format!("erase 2,0,{blocks}"), Effect::Nothing);
        let parts = [(Kind::New, 0..2), (Kind::Zero, 2..3), (Kind::New, 4..blocks - 1)];
        let transfers = parts.map(|(kind, target)| Transfer {
            kind,
            source: Vec::new(),
            target: target.collect(),
        });
        update.add_transfers(&mut Rng::with_seed(!seed), &transfers);
        update
    }

    /// Ends with a verity tree of all that is defined, in one more block.
    pub fn add_hash_tree(&mut self) {
        let digest =
            |block: &[u8]| Sha256::new().chain_update([0x5a]).chain_update(block).finalize();
        let mut tree: Vec<u8> = self.new.values().flat_map(|block| digest(block)).collect();
        tree.resize(BLOCK, 0);
        let (place, root) = (self.old.len() / BLOCK, to_hex(&digest(&tree)));
        let (target, source) =
            (ranges(&[place]), ranges(&Vec::from_iter(self.new.keys().copied())));
        self.push(format!("compute_hash_tree {target} {source} sha256 5a {root}"), Effect::Nothing);
        self.old.extend(noise(0, BLOCK));
        self.new.insert(place, tree);
    }

    pub fn list(&self) -> String {
        let written = self.commands.iter().map(|command| match &command.effect {
            Effect::Write { target, .. } => target.len(),
            _ => 0,
        });
        let mut lines = vec![self.version.to_string(), written.sum::<usize>().to_string()];
        if self.version >= 2 {
            lines.extend([self.commands.len().to_string(), self.most_stashed.to_string()]);
        }
        lines.extend(self.commands.iter().map(|command| command.text.clone()));
        lines.join("\n") + "\n"
    }

    pub fn check(&self, image: &[u8]) {
        for (block, wanted) in &self.new {
            assert!(
                image[block * BLOCK..][..BLOCK] == *wanted,
                "block {block} is wrong after\n{}",
                self.list()
            );
        }
    }

    fn empty(version: u8, old: Vec<u8>) -> Self {
        let (new, commands, new_data, patch_data) = Default::default();
        Self { version, old, new, commands, new_data, patch_data, most_stashed: 0 }
    }

    fn read(&self, blocks: &[usize]) -> Vec<u8> {
        blocks.iter().map(|block| &self.old[block * BLOCK..][..BLOCK]).collect::<Vec<_>>().concat()
    }

    fn push(&mut self, text: String, effect: Effect) {
        self.commands.push(Command { text, effect });
    }

    fn add_transfers(&mut self, rng: &mut Rng, transfers: &[Transfer]) {
        let rescues = rescues(transfers);
        let name = |number: usize| match self.version {
            2 => number.to_string(),
            _ => Sha1::of(&self.read(&rescues[number].blocks)).to_string(),
        };
        let ids: Vec<_> = (0..rescues.len()).map(name).collect();
        // The users and the size of each live stash.
        let mut alive = BTreeMap::<&str, (usize, usize)>::new();
        for (index, transfer) in transfers.iter().enumerate() {
            for (rescue, id) in
                rescues.iter().zip(&ids).filter(|(rescue, _)| rescue.spoiler == index)
            {
                let (users, _) = alive.entry(id).or_insert((0, rescue.blocks.len()));
                *users += 1;
                if *users == 1 {
                    self.push(
                        format!("stash {id} {}", ranges(&rescue.blocks)),
                        Effect::Stash(self.read(&rescue.blocks)),
                    );
                }
            }
            let used: Vec<_> =
                rescues.iter().zip(&ids).filter(|(rescue, _)| rescue.user == index).collect();
            let overlap = self.add_transfer(rng, transfer, &used);
            self.most_stashed = self
                .most_stashed
                .max(overlap + alive.values().map(|(_, size)| size).sum::<usize>());
            for (rescue, id) in used {
                let (users, _) = alive.get_mut(id.as_str()).unwrap();
                *users -= 1;
                if *users == 0 && alive.remove(id.as_str()).is_some() && self.version >= 3 {
                    self.push(
                        format!("free {id}"),
                        Effect::Free(Sha1::of(&self.read(&rescue.blocks))),
                    );
                }
            }
        }
    }

    /// Gives the blocks that an original stashes because source and target overlap.
    fn add_transfer(
        &mut self,
        rng: &mut Rng,
        transfer: &Transfer,
        stashes: &[(&Rescue, &String)],
    ) -> usize {
        let Transfer { kind, source, target } = transfer;
        let before = self.read(source);
        let after = match kind {
            Kind::Zero => vec![0; target.len() * BLOCK],
            Kind::Move => before.clone(),
            Kind::New | Kind::Diff => noise(rng.u64(..), target.len() * BLOCK),
        };
        self.new.extend(target.iter().copied().zip(after.chunks(BLOCK).map(Vec::from)));

        let is_direct = |position: &usize| {
            stashes.iter().all(|(rescue, _)| !rescue.positions.contains(position))
        };
        let positions: Vec<_> = (0..source.len()).filter(is_direct).collect();
        let direct: Vec<_> = positions.iter().map(|&position| source[position]).collect();
        let mut from = match (direct.is_empty(), stashes.is_empty()) {
            (true, _) => format!("{} -", source.len()),
            (false, true) => format!("{} {}", source.len(), ranges(&direct)),
            (false, false) => {
                format!("{} {} {}", source.len(), ranges(&direct), ranges(&positions))
            }
        };
        from.extend(
            stashes.iter().map(|(rescue, id)| format!(" {id}:{}", ranges(&rescue.positions))),
        );
        let places = match self.version {
            1 => format!("{} {}", ranges(source), ranges(target)),
            _ => format!("{} {from}", ranges(target)),
        };
        let hash =
            |data| if self.version >= 3 { format!("{} ", Sha1::of(data)) } else { String::new() };
        let text = match kind {
            Kind::Zero => format!("zero {}", ranges(target)),
            Kind::Move => format!("move {}{places}", hash(&before)),
            Kind::New => {
                self.new_data.extend(&after);
                format!("new {}", ranges(target))
            }
            Kind::Diff => {
                let (offset, patch) = (self.patch_data.len(), package::patch(&before, &after));
                self.patch_data.extend(&patch);
                format!("bsdiff {offset} {} {}{}{places}", patch.len(), hash(&before), hash(&after))
            }
        };
        let overlaps = direct.iter().any(|block| target.contains(block));
        self.push(
            text,
            Effect::Write { target: target.clone(), overlap: overlaps.then_some(before) },
        );
        if overlaps { source.len() } else { 0 }
    }
}

/// Transfers in the order in which they run, and the blocks that none of them writes.
fn random_transfers(
    rng: &mut Rng,
    version: u8,
    old_blocks: usize,
    new_blocks: usize,
) -> (Vec<Transfer>, Vec<usize>) {
    let mut unused = jumbled(rng, (0..new_blocks).collect());
    let (mut transfers, mut written) = (Vec::new(), BTreeSet::new());
    while unused.len() > 2 {
        let target = unused.split_off(unused.len() - rng.usize(1..=3));
        // Version 1 has no stashes, so it cannot read what it has overwritten.
        let readable = (0..old_blocks).filter(|block| version > 1 || !written.contains(block));
        let mut source = jumbled(rng, readable.collect());
        if let Some(shared) =
            source.iter().position(|block| *block == target[0]).filter(|_| rng.usize(..3) == 0)
        {
            source.rotate_left(shared.saturating_sub(1));
        }
        let (kind, count) = match rng.usize(..10) {
            0 => (Kind::Zero, 0),
            2..=6 if source.len() >= target.len() && !source.starts_with(&target) => {
                (Kind::Move, target.len())
            }
            7.. if !source.is_empty() => (Kind::Diff, rng.usize(1..=3)),
            _ => (Kind::New, 0),
        };
        source.truncate(count);
        written.extend(target.iter().copied());
        transfers.push(Transfer { kind, source, target });
    }
    (transfers, unused)
}

/// Short runs of neighbours, in any order.
fn jumbled(rng: &mut Rng, blocks: Vec<usize>) -> Vec<usize> {
    let mut runs: Vec<_> = blocks.chunk_by(|_, _| rng.bool()).collect();
    rng.shuffle(&mut runs);
    runs.concat()
}

fn rescues(transfers: &[Transfer]) -> Vec<Rescue> {
    let pairs = (0..transfers.len()).flat_map(|user| (0..user).map(move |spoiler| (spoiler, user)));
    let rescue = |(spoiler, user): (usize, usize)| {
        let source = transfers[user].source.iter().copied().enumerate();
        let (positions, blocks) =
            source.filter(|(_, block)| transfers[spoiler].target.contains(block)).unzip();
        Rescue { spoiler, user, positions, blocks }
    };
    pairs.map(rescue).filter(|rescue| !rescue.blocks.is_empty()).collect()
}

pub fn ranges(blocks: &[usize]) -> String {
    let runs: Vec<_> = blocks.chunk_by(|one, next| one + 1 == *next).collect();
    let bounds: String =
        runs.iter().map(|run| format!(",{},{}", run[0], run[0] + run.len())).collect();
    format!("{}{bounds}", 2 * runs.len())
}
