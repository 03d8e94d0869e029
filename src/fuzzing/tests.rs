//! Seeded mutations of valid inputs: a short, repeatable run of every fuzz target.

use std::path::Path;
use std::{env, fs, panic};

use fastrand::Rng;

use super::targets::TARGETS;
use super::{run, seeds};

const ROUNDS: u64 = 1500;
const EDGES: [u64; 9] =
    [0, 1, 0x7f, 0xff, 0xffff, 0x7fff_ffff, 0xffff_ffff, i64::MAX as u64, u64::MAX];

fn mutate(input: &mut Vec<u8>, random: &mut Rng) {
    let start = random.usize(1..=input.len());
    let span = start..input.len().min(start + (1 << random.u32(..6)));
    let edge = EDGES[random.usize(..EDGES.len())];
    let replacement = match random.u8(..7) {
        0 => return input.truncate(start),
        1 => Vec::new(),
        2 => input[span.clone()].repeat(random.usize(2..40)),
        3 => edge.to_string().into(),
        4 => span.clone().zip(edge.to_le_bytes().iter().cycle()).map(|(_, &byte)| byte).collect(),
        5 => span.clone().map(|_| input[random.usize(..input.len())]).collect(),
        _ => return input[start..].iter_mut().take(1).for_each(|it| *it ^= 1 << random.u8(..8)),
    };
    input.splice(span, replacement);
}

/// With `EDIFY_SEEDS` set, this also saves the seeds there for the fuzzer.
#[test]
fn every_seed_is_accepted() {
    for (target, _) in TARGETS {
        for (index, seed) in seeds::of(target).iter().enumerate() {
            assert!(run(target, seed), "{target} refuses seed {index}");
            if let Some(root) = env::var_os("EDIFY_SEEDS") {
                let folder = Path::new(&root).join(target);
                fs::create_dir_all(&folder).unwrap();
                fs::write(folder.join(format!("seed-{index}")), seed).unwrap();
            }
        }
    }
}

#[test]
fn mutated_seeds_are_accepted_or_refused_cleanly() {
    for (target, _) in TARGETS {
        let seeds = seeds::of(target);
        // Each input of this one is a whole partition.
        let rounds = if *target == "verity" { ROUNDS / 5 } else { ROUNDS };
        let accepted = (0..rounds).filter(|&round| {
            let mut random = Rng::with_seed(round);
            let mut input = seeds[round as usize % seeds.len()].clone();
            (0..random.u8(1..4)).for_each(|_| mutate(&mut input, &mut random));
            panic::catch_unwind(|| run(target, &input))
                .unwrap_or_else(|_| panic!("{target} fails on b\"{}\"", input.escape_ascii()))
        });
        let accepted = accepted.count() as u64;
        assert!(0 < accepted && accepted < rounds, "{target} accepts {accepted} of {rounds}");
    }
}
