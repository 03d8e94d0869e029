//! Decoding Reed-Solomon words of 255 bytes over GF(256), polynomial 0x11D, first root 1.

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
    std::array::from_fn(|power| match power {
        0 => a[0],
        _ => a[power] ^ multiply(factor, b[power - 1]),
    })
}

/// Takes the next byte of a word into its syndromes, which start as zeros.
pub fn accumulate(syndromes: &mut [u8], byte: u8) {
    for (syndrome, &root) in syndromes.iter_mut().zip(&POWERS) {
        *syndrome = multiply(*syndrome, root) ^ byte;
    }
}

/// What must be XORed into the byte at `position`, given the positions known to be `erased`.
///
/// With more damage than the parity covers the answer is arbitrary, so the caller checks it.
pub fn correction(syndromes: &[u8], erased: &[usize], position: usize) -> u8 {
    if syndromes.iter().all(|&syndrome| syndrome == 0) {
        return 0;
    }
    let times_syndromes = |polynomial: &Polynomial, power: usize| {
        (0..=power)
            .fold(0, |sum, index| sum ^ multiply(polynomial[index], syndromes[power - index]))
    };

    // Berlekamp-Massey, starting from the locator of the erasures.
    let mut locator: Polynomial = std::array::from_fn(|power| u8::from(power == 0));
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
                let mut syndromes = vec![0; roots];
                word.iter().for_each(|&byte| accumulate(&mut syndromes, byte));
                let found: [u8; WORD] =
                    std::array::from_fn(|at| correction(&syndromes, &positions[..erasures], at));
                assert_eq!(found, word, "{roots} roots, {erasures} erasures");
            }
        }
    }
}
