//! Writes property areas and indexes as init does, for tests and fuzzers.

use std::cmp::Ordering;

use super::area::{
    FLAT, FLAT_NAME_FIELD, LONG_VALUE, MAGIC, NODE_HEADER, TRIE, TRIE_HEADER, VALUE_FIELD,
};

struct Image(Vec<u8>);

impl Image {
    fn area(version: u32, header_size: usize) -> Self {
        let mut image = Self(vec![0; header_size]);
        image.set(8, MAGIC);
        image.set(12, version);
        image
    }

    fn get(&self, at: usize) -> u32 {
        u32::from_le_bytes(self.0[at..].as_chunks().0[0])
    }

    fn set(&mut self, at: usize, word: u32) {
        self.0[at..at + 4].copy_from_slice(&word.to_le_bytes());
    }

    fn push_words(&mut self, words: &[u32]) -> u32 {
        let start = self.0.len();
        self.0.extend(words.iter().flat_map(|word| word.to_le_bytes()));
        start as u32
    }

    /// Adds a NUL, and pads to at least `field` bytes.
    fn push_text(&mut self, text: &str, field: usize) -> u32 {
        let start = self.0.len();
        self.0.extend(text.bytes());
        self.0.resize(start + field.max(text.len() + 1).next_multiple_of(4), 0);
        start as u32
    }

    fn push_value(&mut self, value: &str) -> u32 {
        let start = self.push_words(&[(value.len() as u32) << 24]);
        self.push_text(value, VALUE_FIELD);
        start
    }

    /// Finds or adds the child of a trie node.
    fn child(&mut self, parent: usize, component: &str) -> usize {
        let mut link = parent + 16;
        loop {
            if self.get(link) == 0 {
                let node = self.push_words(&[component.len() as u32, 0, 0, 0, 0]);
                self.push_text(component, 0);
                self.set(link, node - TRIE_HEADER as u32);
            }
            let node = self.get(link) as usize + TRIE_HEADER as usize;
            let name = &self.0[node + NODE_HEADER as usize..][..self.get(node) as usize];
            link = match (component.len(), component.as_bytes()).cmp(&(name.len(), name)) {
                Ordering::Less => node + 8,
                Ordering::Greater => node + 12,
                Ordering::Equal => return node,
            };
        }
    }
}

pub fn flat(properties: &[(&str, &str)]) -> Vec<u8> {
    let mut image = Image::area(FLAT, 32 + 4 * properties.len());
    image.set(0, properties.len() as u32);
    for (index, (name, value)) in properties.iter().enumerate() {
        let record = image.push_text(name, FLAT_NAME_FIELD);
        image.push_value(value);
        image.set(32 + 4 * index, (name.len() as u32) << 24 | record);
    }
    image.0
}

pub fn trie(properties: &[(&str, &str)]) -> Vec<u8> {
    let mut image = Image::area(TRIE, (TRIE_HEADER + NODE_HEADER) as usize);
    for (name, value) in properties {
        let node = name.split('.').fold(TRIE_HEADER as usize, |node, part| image.child(node, part));
        let is_long = value.len() >= VALUE_FIELD;
        let record = image.push_value(if is_long { "too long" } else { value });
        image.push_text(name, 0);
        image.set(node + 4, record - TRIE_HEADER as u32);
        if is_long {
            let start = image.push_text(value, 0);
            image.set(record as usize, image.get(record as usize) | LONG_VALUE);
            image.set(record as usize + 60, start - record);
        }
    }
    image.0
}

/// A `property_info` in which `ro.product.device` has the context `exact`, other names that
/// start with `ro.build` have `prefix`, the rest of `ro.` has `ro`, and all else `default`.
pub fn binary_index() -> Vec<u8> {
    let mut image = Image(vec![0; 24]);
    let names = ["default", "ro", "prefix", "exact"].map(|context| image.push_text(context, 0));
    let contexts = image.push_words(&[names.len() as u32]);
    image.push_words(&names);
    let entries = [("root", 0), ("ro", 1), ("build", 2), ("device", 3), ("product", u32::MAX)];
    let [root, ro, build, device, product] = entries.map(|(name, context)| {
        let text = image.push_text(name, 0);
        image.push_words(&[text, name.len() as u32, context, u32::MAX])
    });
    let mut node = |entry, arrays: [&[u32]; 3]| {
        let arrays = arrays.map(|array| [array.len() as u32, image.push_words(array)]);
        image.push_words(&[&[entry], arrays.as_flattened()].concat())
    };
    let product = node(product, [&[], &[], &[device]]);
    let ro = node(ro, [&[product], &[build], &[]]);
    let root = node(root, [&[ro], &[], &[]]);
    for (index, word) in [1, 1, image.0.len() as u32, contexts, 0, root].into_iter().enumerate() {
        image.set(4 * index, word);
    }
    image.0
}
