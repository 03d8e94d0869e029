//! The words and signs of edify, as nom parsers over bytes.

use nom::branch::alt;
use nom::bytes::complete::{tag, take, take_till, take_till1, take_while_m_n, take_while1};
use nom::combinator::{map, map_opt, recognize, value, verify};
use nom::multi::{fold_many0, many0_count};
use nom::sequence::{delimited, preceded};
use nom::{IResult, Parser};

use super::tree::Operator;
use crate::hash::from_hex;
use crate::text;

type Token<'a, T> = IResult<&'a [u8], T, ()>;

pub const KEYWORDS: [&[u8]; 4] = [b"if", b"then", b"else", b"endif"];

/// Skips white space and comments, which end at `line_end`.
pub fn blank(input: &[u8], line_end: u8) -> &[u8] {
    let space = take_while1(|byte| matches!(byte, b' ' | b'\t' | b'\n' | b'\r'));
    let comment = preceded(tag("#"), take_till(|byte| byte == line_end));
    let skipped: Token<'_, usize> = many0_count(alt((space, comment))).parse(input);
    skipped.map_or(input, |(rest, _)| rest)
}

/// A bare word or a keyword.
pub fn word(input: &[u8]) -> Token<'_, &[u8]> {
    take_while1(is_word_byte).parse(input)
}

pub fn is_word_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b':' | b'/' | b'.')
}

pub fn keyword<'a>(input: &'a [u8], wanted: &str) -> Token<'a, &'a [u8]> {
    verify(word, |found: &[u8]| found == wanted.as_bytes()).parse(input)
}

pub fn literal(input: &[u8]) -> Token<'_, Box<[u8]>> {
    let bare = verify(word, |found: &[u8]| !KEYWORDS.contains(&found));
    alt((map(bare, Box::from), quoted)).parse(input)
}

#[derive(Clone)]
enum Piece<'a> {
    Plain(&'a [u8]),
    Escaped(u8),
}

fn piece(input: &[u8]) -> Token<'_, Piece<'_>> {
    alt((
        map(take_till1(|byte| byte == b'"' || byte == b'\\'), Piece::Plain),
        map(preceded(tag("\\"), escape), Piece::Escaped),
        map(recognize((tag("\\"), take(1usize))), Piece::Plain),
    ))
    .parse(input)
}

fn quoted(input: &[u8]) -> Token<'_, Box<[u8]>> {
    let content = fold_many0(piece, Vec::new, |mut content, piece| {
        match piece {
            Piece::Plain(bytes) => content.extend_from_slice(bytes),
            Piece::Escaped(byte) => content.push(byte),
        }
        content
    });
    let (rest, mut content) = delimited(tag("\""), content, tag("\"")).parse(input)?;
    content.truncate(text::until_nul(&content).len());
    Ok((rest, content.into()))
}

fn escape(input: &[u8]) -> Token<'_, u8> {
    let digits = take_while_m_n(2, 2, |byte: u8| byte.is_ascii_hexdigit());
    alt((
        value(b'\n', tag("n")),
        value(b'\t', tag("t")),
        value(b'"', tag("\"")),
        value(b'\\', tag("\\")),
        map_opt(preceded(tag("x"), digits), |digits| from_hex(digits)?.pop()),
    ))
    .parse(input)
}

pub fn operator(input: &[u8]) -> Token<'_, Operator> {
    alt((
        value(Operator::Sequence, tag(";")),
        value(Operator::Or, tag("||")),
        value(Operator::And, tag("&&")),
        value(Operator::Equal, tag("==")),
        value(Operator::NotEqual, tag("!=")),
        value(Operator::Concat, tag("+")),
    ))
    .parse(input)
}

/// The text of the next token, whatever it is.
pub fn any(input: &[u8]) -> Token<'_, &[u8]> {
    alt((
        word,
        recognize(delimited(tag("\""), many0_count(piece), tag("\""))),
        recognize(operator),
        tag("("),
        tag(")"),
        tag(","),
        tag("!"),
    ))
    .parse(input)
}

pub fn starts_expression(input: &[u8]) -> bool {
    match input {
        [b'!', b'=', ..] => false,
        [b'"' | b'(' | b'!', ..] => true,
        _ => word(input).is_ok_and(|(_, found)| found == b"if" || !KEYWORDS.contains(&found)),
    }
}
