//! Decoding Reed-Solomon words of 255 bytes over GF(256), polynomial 0x11D, first root 1.

use std::array::from_fn;

pub const WORD: usize = 255;
/// The most parity bytes in a word that dm-verity allows.
pub const MAX_ROOTS: usize = 24;

/// Powers of 2, twice over so that two logarithms can be added without reducing them.
static POWERS: [u8; 2 * WORD] = {
    let mut powers = [1; 2 * WORD];
    let mut index = 1;
    while index < powers.len() {
        let previous = powers[index - 1];
        powers[index] = (previous << 1) ^ ((previous >> 7) * 0x1d);
        index += 1;
    }
    powers
};

static LOGARITHMS: [u8; 256] = {
    let mut logarithms = [0; 256];
    let mut index = 0;
    while index < WORD {
        logarithms[POWERS[index] as usize] = index as u8;
        index += 1;
    }
    logarithms
};

fn logarithm(value: u8) -> usize {
    LOGARITHMS[usize::from(value)].into()
}

fn multiply(a: u8, b: u8) -> u8 {
    if a == 0 || b == 0 { 0 } else { POWERS[logarithm(a) + logarithm(b)] }
}

fn inverse(value: u8) -> u8 {
    POWERS[WORD - logarithm(value)]
}

/// The first byte of a word is the coefficient of the highest power.
fn locator_of(position: usize) -> u8 {
    POWERS[WORD - 1 - position]
}

/// Lowest power first.
type Polynomial = [u8; MAX_ROOTS + 1];

fn evaluate(coefficients: &[u8], x: u8) -> u8 {
    coefficients.iter().rfold(0, |sum, &coefficient| multiply(sum, x) ^ coefficient)
}

/// `a + factor * x * b`
fn add_shifted(a: &Polynomial, factor: u8, b: &Polynomial) -> Polynomial {
    from_fn(|power| match power {
        0 => a[0],
        _ => a[power] ^ multiply(factor, b[power - 1]),
    })
}

/// The syndromes of many words, which are read side by side.
pub struct Syndromes {
    /// For each root, a byte for each word, eight to a number.
    by_root: Vec<Vec<u64>>,
}

impl Syndromes {
    /// `words` is a multiple of 8.
    pub fn new(roots: usize, words: usize) -> Self {
        Self { by_root: vec![vec![0; words / 8]; roots] }
    }

    /// Takes the next byte of each word.
    pub fn push(&mut self, bytes: &[u8]) {
        const TOP_BITS: u64 = 0x8080_8080_8080_8080;
        let double = |eight: u64| ((eight & !TOP_BITS) << 1) ^ (((eight & TOP_BITS) >> 7) * 0x1d);
        for (root, syndromes) in self.by_root.iter_mut().enumerate() {
            for (eight, &next) in syndromes.iter_mut().zip(bytes.as_chunks().0) {
                *eight =
                    (0..root).fold(*eight, |eight, _| double(eight)) ^ u64::from_le_bytes(next);
            }
        }
    }

    /// Corrects `bytes`, which are those at `position` in each word, given the positions known to
    /// be `erased`. With more damage than the parity covers, the result is arbitrary.
    pub fn correct(&self, bytes: &mut [u8], position: usize, erased: &[usize]) {
        let roots = self.by_root.len();
        let syndrome =
            |root: usize, word: usize| self.by_root[root][word / 8].to_le_bytes()[word % 8];
        let solve = |syndromes: [u8; MAX_ROOTS]| correction(&syndromes[..roots], erased, position);
        if erased.len() < roots {
            for (word, byte) in bytes.iter_mut().enumerate() {
                *byte ^= solve(from_fn(|root| if root < roots { syndrome(root, word) } else { 0 }));
            }
            return;
        }
        // With no error left to locate, the correction is linear in the syndromes.
        for root in 0..roots {
            let weight = solve(from_fn(|other| u8::from(other == root)));
            for (word, byte) in bytes.iter_mut().enumerate() {
                *byte ^= multiply(weight, syndrome(root, word));
            }
        }
    }
}

fn correction(syndromes: &[u8], erased: &[usize], position: usize) -> u8 {
    if syndromes.iter().all(|&syndrome| syndrome == 0) {
        return 0;
    }
    let times_syndromes = |polynomial: &Polynomial, power: usize| {
        (0..=power)
            .fold(0, |sum, index| sum ^ multiply(polynomial[index], syndromes[power - index]))
    };

    // Berlekamp-Massey, starting from the locator of the erasures.
    let mut locator: Polynomial = from_fn(|power| u8::from(power == 0));
    for &position in erased {
        locator = add_shifted(&locator, locator_of(position), &locator);
    }
    let (mut earlier, mut degree) = (locator, erased.len());
    for step in erased.len()..syndromes.len() {
        let discrepancy = times_syndromes(&locator, step);
        let next = add_shifted(&locator, discrepancy, &earlier);
        if discrepancy != 0 && 2 * degree <= step + erased.len() {
            degree = step + 1 + erased.len() - degree;
            earlier = locator.map(|coefficient| multiply(coefficient, inverse(discrepancy)));
        } else {
            earlier = add_shifted(&[0; MAX_ROOTS + 1], 1, &earlier);
        }
        locator = next;
    }

    // Forney's formula, for the one position.
    let x = inverse(locator_of(position));
    if evaluate(&locator[..=syndromes.len()], x) != 0 {
        return 0;
    }
    let powers = 0..syndromes.len();
    let evaluator =
        powers.clone().rfold(0, |sum, power| multiply(sum, x) ^ times_syndromes(&locator, power));
    let slope = powers.rfold(0, |sum, power| {
        multiply(sum, x) ^ if power % 2 == 0 { locator[power + 1] } else { 0 }
    });
    multiply(multiply(locator_of(position), evaluator), inverse(slope))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The code is linear, so damage to the all-zero word stands for damage to any word.
    #[test]
    fn every_mix_of_errors_and_erasures_within_the_bound_is_corrected() {
        let mut random = fastrand::Rng::with_seed(1);
        for roots in [2, 3, 8, MAX_ROOTS] {
            for erasures in 0..=roots {
                let mut positions: Vec<usize> = (0..WORD).collect();
                random.shuffle(&mut positions);
                let mut word = [0; WORD];
                for &position in &positions[..erasures + (roots - erasures) / 2] {
                    word[position] = if random.u8(..8) == 0 { 0 } else { random.u8(1..) };
                }
                let mut syndromes = Syndromes::new(roots, 8);
                word.iter().for_each(|&byte| syndromes.push(&[0, 0, 0, byte, 0, 0, 0, 0]));
                let found: [u8; WORD] = from_fn(|position| {
                    let mut bytes = [0; 4];
                    syndromes.correct(&mut bytes, position, &positions[..erasures]);
                    bytes[3]
                });
                assert_eq!(found, word, "{roots} roots, {erasures} erasures");
            }
        }
    }
}
