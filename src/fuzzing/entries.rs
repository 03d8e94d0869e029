//! One function for each parser. Errors are formatted too, since users get to see them.

use std::convert::Infallible;
use std::fmt::Display;
use std::hint::black_box;
use std::io::{self, Read};
use std::sync::{Arc, LazyLock};

use sha2::{Digest as _, Sha256};

use crate::block::{Record, TransferList};
use crate::device::properties::{area::Area, index};
use crate::edify::{self, Call, Host, Lines, Place, Span, Value};
use crate::labels::Labels;
use crate::package::Package;
use crate::package::block_map::BlockMap;
use crate::patch::Patch;
use crate::signature::{Digest, Key, PublicKey, trust};
use crate::source::{Source, Window};
use crate::storage::dynamic::{Geometry, Layout, OpList};
use crate::testing::MemoryFile;
use crate::text;

/// How much an input may make a parser produce, to keep each run short.
const MAX_OUTPUT: usize = 1 << 18;
pub const PROPERTY_NAMES: [&str; 4] = ["ro.product.device", "ro.build.id", "ro.long", "sys.a"];
/// What patches apply to: a stored deflate stream of 16 bytes, and plain bytes.
pub const PATCH_SOURCE: &[u8] = b"\x01\x10\0\xef\xffsixteen letters.and some more";
/// An empty zip, less the length of its comment: all that the trusted key has signed.
pub const SIGNED: &[u8] = b"PK\x05\x06\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0";

fn accepted<T>(result: Result<T, impl Display>) -> Option<T> {
    result.inspect_err(|error| assert!(!error.to_string().is_empty())).ok()
}

/// Every span must be fit to show, and whatever parses must evaluate.
pub fn script(input: &[u8]) -> Option<()> {
    let (parsed, lines) = (edify::parse(input), Lines::new(input));
    for error in &parsed.errors {
        for span in [error.span].into_iter().chain(error.origin.map(|(span, _)| span)) {
            black_box((lines.around(span), lines.column(span), lines.source(span)));
        }
    }
    assert!(parsed.tree.is_some() || !parsed.errors.is_empty());
    let tree = parsed.tree.filter(|_| parsed.errors.is_empty())?;
    tree.calls().for_each(|call| assert!(!lines.source(call.name_span).is_empty()));
    let evaluate = || edify::evaluate(&mut Concat(input), &tree, Place::WHOLE_SCRIPT).ok();
    edify::with_stack_for(parsed.nesting, evaluate);
    Some(())
}

/// Takes every function for `concat`.
struct Concat<'s>(&'s [u8]);

impl<'s> Host<'s> for Concat<'s> {
    type Blob = Infallible;
    type Abort = Infallible;

    fn call(&mut self, call: &'s Call, place: Place<'s>) -> Result<Value<Infallible>, Infallible> {
        let parts = call.arguments.iter().flat_map(|it| edify::evaluate_text(self, it, place));
        Ok(Value::Text(parts.flatten().collect()))
    }

    fn blob_as_text(&mut self, blob: Infallible, _: Span) -> Result<Vec<u8>, Infallible> {
        match blob {}
    }

    fn compared(&mut self, span: Span, text: &[u8]) {
        assert!(self.0.get(span.range()).is_some() && !text.contains(&0));
    }
}

pub fn zip(input: &[u8]) -> Option<()> {
    let package = accepted(Package::new(Arc::new(input.to_vec())))?;
    let read = package.entries(b"").take(16).filter_map(|entry| {
        assert!(package.entry(&entry.name).is_ok());
        let content = accepted(entry.read(MAX_OUTPUT))?;
        assert_eq!((content.len() as u64, crc32fast::hash(&content)), (entry.size(), entry.crc));
        let mut again = Vec::new();
        Window::all(entry.source(MAX_OUTPUT).unwrap()).read_to_end(&mut again).unwrap();
        assert!(again == content);
        Some(())
    });
    (read.count() > 0).then_some(())
}

pub fn block_map(input: &[u8]) -> Option<()> {
    accepted(BlockMap::parse(input)).map(drop)
}

pub fn fstab(input: &[u8]) -> Option<()> {
    accepted(crate::storage::fstab::parse(input))?.first().map(drop)
}

pub fn transfer_list(input: &[u8]) -> Option<()> {
    crate::block::check_plan(&accepted(TransferList::parse(input))?)
}

/// The input lacks the final CRC, which is added.
pub fn journal_record(input: &[u8]) -> Option<()> {
    let bytes = [input, &crc32fast::hash(input).to_le_bytes()].concat();
    let record = Record::decode(&bytes).ok()?;
    record.saved.iter().for_each(|saved| assert_eq!(saved.blocks().len(), saved.slots().len()));
    assert!(bytes.starts_with(&record.encode()));
    Some(())
}

/// The result must not depend on whether the source is in memory.
pub fn patch(input: &[u8]) -> Option<()> {
    let apply = |source: &dyn Source| {
        let patch = Patch { data: &input, bonus: b"bonus", limit: MAX_OUTPUT as u64 };
        let mut output = Vec::new();
        let size = accepted(crate::patch::apply(patch, source, &mut output));
        assert!(output.len() <= MAX_OUTPUT);
        assert_eq!(size?, output.len() as u64);
        Some(output)
    };
    black_box(crate::patch::explain_wrong_result(&input));
    let output = apply(&PATCH_SOURCE)?;
    assert!(apply(&ReadByOffset(PATCH_SOURCE)) == Some(output));
    Some(())
}

struct ReadByOffset(&'static [u8]);

impl Source for ReadByOffset {
    fn size(&self) -> u64 {
        self.0.size()
    }

    fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.0.read_exact_at(buffer, offset)
    }
}

/// Masking must be repeatable, since a cut can leave a file half masked.
pub fn retouch(input: &[u8]) -> Option<()> {
    let masked = accepted(crate::retouch::mask(&input))??;
    assert!(crate::retouch::mask(&masked).unwrap() == Some(masked));
    Some(())
}

pub fn property_area(input: &[u8]) -> Option<()> {
    let area = accepted(Area::open(&input))?;
    let values = PROPERTY_NAMES.iter().filter_map(|name| accepted(area.get(name.as_bytes())));
    (values.filter(|value| !value.is_empty()).count() > 0).then_some(())
}

pub fn property_index(input: &[u8]) -> Option<()> {
    let contexts = PROPERTY_NAMES.iter().map(|name| name.as_bytes()).filter_map(|name| {
        index::context_in_binary(input, name).or(index::context_in_text(input, name))
    });
    (contexts.count() > 0).then_some(())
}

/// The first line is the path to look up. The rest is file contexts, as text or compiled.
pub fn file_contexts(input: &[u8]) -> Option<()> {
    let (path, rules) = text::split_once(input, b'\n')?;
    Labels::parse([rules]).lookup(text::path(path)).map(drop)
}

/// Geometry, a slot of metadata and an op list. Checksums are mended so that changes get past them.
pub fn super_metadata(input: &[u8]) -> Option<()> {
    let (&(mut geometry), rest) = input.split_first_chunk::<{ Geometry::SIZE }>()?;
    seal(&mut geometry, 8);
    let geometry = accepted(Geometry::decode(&geometry))?;
    let (metadata, op_list) = rest.split_at(rest.len().min(geometry.metadata_size as usize));
    let mut metadata = metadata.to_vec();
    seal_metadata(&mut metadata);
    let old = accepted(Layout::decode(&metadata, geometry, 0))?;

    let list = accepted(OpList::parse(op_list, str::to_owned))?;
    black_box((list.is_fulfilled_by(&old), list.partitions_to_unmap(&old)));
    let new = accepted(list.apply_to(&old))?;
    let encoded = accepted(new.encode())?;
    assert_eq!(Layout::decode(&encoded, geometry, 0), Ok(new));
    Some(())
}

fn seal_metadata(metadata: &mut [u8]) -> Option<()> {
    let size_at =
        |offset| Some(u32::from_le_bytes(*metadata.get(offset..)?.first_chunk()?) as usize);
    let (header_size, tables_size) = (size_at(8)?, size_at(44)?);
    let (header, tables) = metadata.split_at_mut_checked(header_size)?;
    header.get_mut(48..80)?.copy_from_slice(&Sha256::digest(tables.get(..tables_size)?));
    seal(header, 12);
    Some(())
}

fn seal(record: &mut [u8], checksum_at: usize) {
    record[checksum_at..][..32].fill(0);
    let checksum = Sha256::digest(&*record);
    record[checksum_at..][..32].copy_from_slice(&checksum);
}

/// The input is a partition whose runs of zeros are packed: a zero, and then the count less one.
pub fn verity(input: &[u8]) -> Option<()> {
    let (mut image, mut bytes) = (Vec::new(), input.iter());
    while let Some(&byte) = bytes.next().filter(|_| image.len() < MAX_OUTPUT) {
        let count = if byte == 0 { usize::from(*bytes.next()?) + 1 } else { 1 };
        image.resize(image.len() + count, byte);
    }
    let (file, blocks) = (MemoryFile::new(&image), [1..u32::MAX, 0..1]);
    accepted(crate::verity::recover(&file, &blocks))?;
    assert_eq!(file.durable().len(), image.len());
    Some(())
}

pub fn signing_key() -> p256::ecdsa::SigningKey {
    p256::ecdsa::SigningKey::from_slice(&[7; 32]).unwrap()
}

/// An ECDSA key that has signed [`SIGNED`], and an RSA key that has signed nothing.
pub static TRUSTED: LazyLock<[Key; 2]> = LazyLock::new(|| {
    let modulus = rsa::BoxedUint::from_le_slice_vartime(&[0xcd; 256]);
    let rsa = PublicKey::Rsa(rsa::PublicKey::new(modulus, 3u32.into()).unwrap());
    [
        Key { public: PublicKey::Ecdsa(*signing_key().verifying_key()), digest: Digest::Sha256 },
        Key { public: rsa, digest: Digest::Sha1 },
    ]
});

/// Whatever passes must be the signed zip, also in the eyes of the zip reader.
pub fn signature(input: &[u8]) -> Option<()> {
    let package: Arc<dyn Source> = Arc::new(input.to_vec());
    accepted(crate::signature::verify(&package, &*TRUSTED, &mut |_| {}))?;
    assert!(input.starts_with(SIGNED));
    assert_eq!(Package::new(package).unwrap().entries(b"").count(), 0);
    Some(())
}

pub fn keys(input: &[u8]) -> Option<()> {
    let keys = accepted(trust::parse(input))?;
    assert!(!keys.is_empty());
    // An altered key may be valid, but it must be safe to use.
    assert!(!keys[0].public.accepts(Digest::Sha256, &[1; 32], &[1; 256]));
    Some(())
}
