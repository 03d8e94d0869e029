//! The indexes that give the SELinux context, and so the file, of a property.

use std::cmp::Reverse;

use crate::text;

/// Looks in `property_contexts` (Android 7 and 8).
pub fn context_in_text<'a>(index: &'a [u8], name: &[u8]) -> Option<&'a [u8]> {
    let matches = text::content_lines(index).filter_map(|(_, line)| {
        let mut words = text::words(line);
        let (prefix, context) = (words.next()?, words.next()?);
        let prefix = if prefix == b"*" { &[] } else { prefix };
        (name.starts_with(prefix) && !prefix.starts_with(b"ctl.")).then_some((prefix, context))
    });
    matches.min_by_key(|(prefix, _)| Reverse(prefix.len())).map(|(_, context)| context)
}

/// Looks in `property_info` (Android 9 and later). A damaged index gives `None`.
pub fn context_in_binary<'a>(index: &'a [u8], name: &[u8]) -> Option<&'a [u8]> {
    let index = Binary(index);
    let [_, lowest_reader, _, contexts, _, mut node] = index.words(0)?;
    if lowest_reader > 1 {
        return None;
    }
    let (mut rest, mut context) = (name, None);
    let exact_names = loop {
        let [own, child_count, children, prefix_count, prefixes, exact_count, exact] =
            index.words(node)?;
        context = index.entry(own)?.context.or(context);
        let prefix = index.entries(prefixes, prefix_count)?.find(|it| rest.starts_with(it.name));
        context = prefix.and_then(|entry| entry.context).or(context);

        let step = text::split_once(rest, b'.').and_then(|(component, after)| {
            let is_named = |&child: &u32| {
                let entry = index.words(child).and_then(|[entry]| index.entry(entry));
                entry.is_some_and(|entry| entry.name == component)
            };
            Some((index.array(children, child_count)?.find(is_named)?, after))
        });
        match step {
            Some(next) => (node, rest) = next,
            None => break index.entries(exact, exact_count)?,
        }
    };
    let exact = exact_names.filter(|entry| entry.name == rest).find_map(|entry| entry.context);

    let [context_count] = index.words(contexts)?;
    let mut names = index.array(contexts.checked_add(4)?, context_count)?;
    let start = names.nth(exact.or(context)? as usize)?;
    Some(text::until_nul(index.0.get(start as usize..)?))
}

#[derive(Clone, Copy)]
struct Binary<'a>(&'a [u8]);

struct Entry<'a> {
    name: &'a [u8],
    context: Option<u32>,
}

impl<'a> Binary<'a> {
    fn array(self, offset: u32, count: u32) -> Option<impl Iterator<Item = u32> + 'a> {
        // The offset of an empty array need not be valid.
        let start = if count == 0 { 0 } else { offset as usize };
        let words = self.0.get(start..)?.as_chunks().0.get(..count as usize)?;
        Some(words.iter().map(|&word| u32::from_le_bytes(word)))
    }

    fn words<const N: usize>(self, offset: u32) -> Option<[u32; N]> {
        let mut words = self.array(offset, N as u32)?;
        Some(std::array::from_fn(|_| words.next().unwrap_or_default()))
    }

    fn entry(self, offset: u32) -> Option<Entry<'a>> {
        let [name, name_len, context] = self.words(offset)?;
        let name = self.0.get(name as usize..)?.get(..name_len as usize)?;
        Some(Entry { name, context: (context != u32::MAX).then_some(context) })
    }

    fn entries(self, offset: u32, count: u32) -> Option<impl Iterator<Item = Entry<'a>> + 'a> {
        Some(self.array(offset, count)?.filter_map(move |entry| self.entry(entry)))
    }
}
