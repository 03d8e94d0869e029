//! Taking the whole-file signature out of a zip comment, and putting one in.

/// The signed bytes of a package, and its PKCS#7 block.
pub fn split_signature(zip: &[u8]) -> (&[u8], &[u8]) {
    let number = |back: usize| {
        usize::from(u16::from_le_bytes(*zip[zip.len() - back..].first_chunk().unwrap()))
    };
    (&zip[..zip.len() - number(2) - 2], &zip[zip.len() - number(6)..zip.len() - 6])
}

/// The reverse of [`split_signature`], with `text` at the start of the comment.
pub fn join_signature(signed: &[u8], text: &[u8], block: &[u8]) -> Vec<u8> {
    let distance = (block.len() as u16 + 6).to_le_bytes();
    let len = ((text.len() + block.len()) as u16 + 6).to_le_bytes();
    [signed, &len, text, block, &distance, b"\xff\xff", &len].concat()
}
