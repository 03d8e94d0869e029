//! What a stock updater relies on in a transfer list, checked without the project's own parser.

use std::collections::{BTreeMap, BTreeSet};

fn blocks(set: &str) -> Vec<u32> {
    let numbers: Vec<u32> = set.split(',').map(|number| number.parse().unwrap()).collect();
    assert_eq!(numbers[0] as usize, numbers.len() - 1, "{set}");
    assert!(numbers.len() > 1 && numbers[1..].chunks(2).all(|pair| pair[0] < pair[1]), "{set}");
    numbers[1..].chunks(2).flat_map(|pair| pair[0]..pair[1]).collect()
}

/// Gives the commands that the list uses.
pub fn check(list: &str, version: usize, cache_blocks: usize) -> BTreeSet<String> {
    let lines: Vec<&str> = list.lines().collect();
    let (header, commands) = lines.split_at(if version == 1 { 2 } else { 4 });
    let header: Vec<usize> = header.iter().map(|line| line.parse().unwrap()).collect();
    assert_eq!(header[0], version);
    let (mut written, mut stashes, mut ids) = (BTreeSet::new(), BTreeMap::new(), BTreeSet::new());
    let mut peak = 0;
    for line in commands {
        let words: Vec<&str> = line.split(' ').collect();
        let (mut source, mut target, mut own_stash) = (Vec::new(), Vec::new(), 0);
        let mut used = Vec::new();
        match words[..] {
            ["erase", _] => {}
            ["new" | "zero", set] => target = blocks(set),
            ["stash", id, set] => {
                source = blocks(set);
                assert!(ids.insert(id), "an id returns: {line}");
                assert!(version > 2 || id.parse::<usize>().unwrap() < header[2], "{line}");
                stashes.insert(id, source.len());
            }
            ["free", id] => assert!(version >= 3 && stashes.remove(id).is_some(), "{line}"),
            [.., from, to] if version == 1 => (source, target) = (blocks(from), blocks(to)),
            _ => {
                let rest = &words[words.iter().position(|word| word.contains(',')).unwrap()..];
                target = blocks(rest[0]);
                source = if rest[2] == "-" { Vec::new() } else { blocks(rest[2]) };
                used = rest.iter().filter_map(|word| word.split_once(':')).collect();
                let stashed = used.iter().map(|(id, _)| stashes[id]).sum::<usize>();
                assert_eq!(rest[1].parse(), Ok(source.len() + stashed), "{line}");
                if version >= 3 && source.iter().any(|block| target.contains(block)) {
                    own_stash = source.len() + stashed;
                }
            }
        }
        peak = peak.max(stashes.values().sum::<usize>() + own_stash);
        if version == 2 {
            stashes.retain(|id, _| !used.iter().any(|(other, _)| other == id));
        }
        assert!(!source.contains(&0), "mounting changes block 0: {line}");
        assert!(!source.iter().any(|block| written.contains(block)), "read after write: {line}");
        assert!(target.iter().all(|&block| written.insert(block)), "written twice: {line}");
    }
    assert_eq!(header[1], written.len());
    assert!(stashes.is_empty());
    assert!(
        peak <= header.get(3).copied().unwrap_or(0) && peak * 10 <= cache_blocks * 8,
        "{peak} stashed"
    );
    commands.iter().map(|line| line.split(' ').next().unwrap().to_owned()).collect()
}
