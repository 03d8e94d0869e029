//! Guessing which removed file an added one came from.

use std::collections::BTreeMap;

use crate::hash::Sha1;

#[derive(Clone, Copy)]
pub struct Traits<'a> {
    pub path: &'a [u8],
    pub size: u64,
    pub hash: Sha1,
}

impl Traits<'_> {
    fn file_name(&self) -> Vec<u8> {
        self.path.rsplit(|&byte| byte == b'/').next().unwrap_or_default().to_vec()
    }
}

/// Pairs of indexes into `removed` and `added`. No index occurs twice.
pub fn pair(removed: &[Traits], added: &[Traits]) -> Vec<(usize, usize)> {
    let clues: [fn(&Traits) -> Vec<u8>; 3] = [
        |file| file.hash.0.to_vec(),
        |file| file.file_name(),
        // libicu44.so becomes libicu46.so.
        |file| file.file_name().into_iter().filter(|byte| !byte.is_ascii_digit()).collect(),
    ];
    let mut origins = vec![None; added.len()];
    let mut unused: Vec<usize> = (0..removed.len()).collect();
    for clue in clues {
        let mut candidates = BTreeMap::<_, Vec<_>>::new();
        for index in unused {
            candidates.entry(clue(&removed[index])).or_default().push(index);
        }
        for (file, origin) in added.iter().zip(&mut origins).filter(|(_, origin)| origin.is_none())
        {
            let Some(alike) = candidates.get_mut(&clue(file)) else { continue };
            let nearest =
                (0..alike.len()).min_by_key(|&at| removed[alike[at]].size.abs_diff(file.size));
            *origin = nearest.map(|at| alike.swap_remove(at));
        }
        unused = candidates.into_values().flatten().collect();
    }
    origins.iter().enumerate().filter_map(|(index, origin)| Some(((*origin)?, index))).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn file(path: &'static str, content: &str) -> Traits<'static> {
        Traits {
            path: path.as_bytes(),
            size: content.len() as u64,
            hash: Sha1::of(content.as_bytes()),
        }
    }

    #[test]
    fn content_beats_name_and_name_beats_version() {
        let removed = [file("a/x", "same"), file("a/lib1.so", "one"), file("a/lib2.so", "two")];
        let added = [
            file("b/x", "other"),
            file("b/lib3.so", "2"),
            file("b/lib2.so", "22222"),
            file("b/y", "same"),
        ];
        assert_eq!(pair(&removed, &added), [(1, 1), (2, 2), (0, 3)]);
    }
}
