//! The several ways in which script functions read a number.

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Base {
    Decimal,
    /// Decimal, or hex after `0x`.
    DecimalOrHex,
    /// As in C: also octal after `0`.
    C,
}

/// The number that `text` starts with, after any blanks and sign, and what follows it.
fn split(text: &[u8], base: Base) -> Option<(i128, &[u8])> {
    let (negative, unsigned) = match text.trim_ascii_start() {
        [b'-', rest @ ..] => (true, rest),
        [b'+', rest @ ..] | rest => (false, rest),
    };
    let (radix, digits) = match unsigned {
        [b'0', b'x' | b'X', first, ..] if base != Base::Decimal && first.is_ascii_hexdigit() => {
            (16, &unsigned[2..])
        }
        [b'0', ..] if base == Base::C => (8, unsigned),
        _ => (10, unsigned),
    };
    let (digits, rest) = digits
        .split_at(digits.iter().take_while(|&&byte| char::from(byte).is_digit(radix)).count());
    // Too many digits give a number that fits no type, which is not the same as no number.
    let add_digit =
        |number: i128, digit: u32| (number * i128::from(radix) + i128::from(digit)).min(1 << 65);
    let mut digits = digits.iter().filter_map(|&byte| char::from(byte).to_digit(radix));
    let first = digits.next()?;
    let magnitude = digits.fold(first.into(), add_digit);
    Some((if negative { -magnitude } else { magnitude }, rest))
}

/// A number that fills the whole text.
pub fn whole<T: TryFrom<i128>>(text: &[u8], base: Base) -> Option<T> {
    split(text, base).filter(|(_, rest)| rest.is_empty())?.0.try_into().ok()
}

/// A number with anything after it.
pub fn leading<T: TryFrom<i128>>(text: &[u8], base: Base) -> Option<T> {
    split(text, base)?.0.try_into().ok()
}

/// A decimal fraction, read as far as it makes sense; 0 if it makes none.
pub fn fraction(text: &[u8]) -> f64 {
    let text = text.trim_ascii_start();
    let plausible =
        text.iter().take(64).take_while(|byte| b"0123456789+-.eE".contains(byte)).count();
    let parsed = (1..=plausible).rev().find_map(|len| crate::text::decimal::<f64>(&text[..len]));
    parsed.filter(|number| number.is_finite()).unwrap_or(0.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_base_reads_its_own_prefixes() {
        assert_eq!(
            [Base::Decimal, Base::DecimalOrHex, Base::C].map(|base| leading(b"010", base)),
            [10, 10, 8].map(Some)
        );
        assert_eq!(
            [Base::Decimal, Base::DecimalOrHex, Base::C].map(|base| leading(b" -0x10", base)),
            [0, -16, -16].map(Some)
        );
        assert_eq!(whole::<u32>(b"0789", Base::C), None);
        assert_eq!(whole::<i64>(b"9223372036854775808", Base::Decimal), None);
        assert_eq!(
            [&b".5x"[..], b"1e-1", b"2e", b"half", b"1e999"].map(fraction),
            [0.5, 0.1, 2.0, 0.0, 0.0]
        );
    }
}
