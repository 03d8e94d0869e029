//! The `applypatch` command of every generation, which `install-recovery.sh` runs in the booted system.

use std::ffi::OsString;
use std::io::Write;
use std::path::Path;
use std::sync::Arc;

use crate::cache::Cache;
use crate::device::{Device, Open};
use crate::hash::Sha1;
use crate::parallel::Tuning;
use crate::patch::{self, Content, Job, Location, PatchData, Patcher};
use crate::source::Source;
use crate::text;
use crate::unsynced::Unsynced;

const USAGE: &str = "\
usage: applypatch [-b <bonus>] <source> <target> <sha1> <size> <source sha1>:<patch>...
       applypatch <image> <partition> <sha1> <size>
       applypatch -c <file> [<sha1>...]
       applypatch -s <bytes>
       applypatch --check <spec>
       applypatch --flash <image> --target <spec>
       applypatch [--bonus <file>] --patch <file> --source <spec> --target <spec>
       applypatch -l | --license";
const LICENCE: &str = "\
edify-updater is under the Apache License 2.0. It includes zlib, bzip2, brotli, musl and Rust crates
under their own licences, whose notices come with each release.
";
const MAX_BONUS: usize = 64 << 20;

enum Error {
    Usage(String),
    Failed(patch::Error),
}

impl<E: Into<patch::Error>> From<E> for Error {
    fn from(error: E) -> Self {
        Self::Failed(error.into())
    }
}

/// Gives the exit status: 0 for success, 1 for failure and 2 for bad usage.
pub fn run(device: &dyn Device, arguments: &[OsString]) -> u8 {
    let arguments: Vec<&[u8]> =
        arguments.iter().map(|argument| argument.as_encoded_bytes()).collect();
    let mut unsynced = Unsynced::default();
    let mut patcher = Patcher {
        cache: Cache { device, spared: Path::new("") },
        tuning: Tuning::detect(),
        unsynced: &mut unsynced,
    };
    let result = match &arguments[..] {
        [b"-l" | b"--license"] => {
            std::io::stdout().write_all(LICENCE.as_bytes()).map_err(Error::from)
        }
        [first, ..] if first.starts_with(b"--") => with_options(&mut patcher, &arguments),
        _ => with_words(&mut patcher, &arguments),
    };
    match result.and_then(|()| Ok(unsynced.settle(device)?)) {
        Ok(()) => 0,
        Err(Error::Failed(error)) => {
            log::error!("{error}");
            1
        }
        Err(Error::Usage(problem)) => {
            log::error!("{problem}\n{USAGE}");
            2
        }
    }
}

/// Up to Android 9.
fn with_words(patcher: &mut Patcher<'_>, arguments: &[&[u8]]) -> Result<(), Error> {
    let device = patcher.cache.device;
    let (bonus, arguments) = match arguments {
        [b"-b", bonus, rest @ ..] => (Some(*bonus), rest),
        _ => (None, arguments),
    };
    match (arguments, bonus) {
        ([b"-c", name, hashes @ ..], None) => {
            let wanted: Vec<Sha1> = hashes.iter().filter_map(|word| Sha1::parse(word)).collect();
            Ok(patcher
                .check(&Location::parse(name)?, (!hashes.is_empty()).then_some(&wanted))
                .map(drop)?)
        }
        ([b"-s", bytes], None) => Ok(patcher.cache.make_room(size(bytes)?)?),
        ([image, target, target_hash, target_size], None) => match Location::parse(target)? {
            Location::Partition(spec) => Ok(patcher.flash(
                text::path(image),
                &spec.medium,
                size(target_size)?,
                hash(target_hash)?,
            )?),
            Location::File(_) => {
                Err(Error::Usage("an image can only be flashed to MTD: or EMMC:".into()))
            }
        },
        ([source, target, target_hash, target_size, patches @ ..], _) if !patches.is_empty() => {
            let patch = |word: &&[u8]| {
                let split = text::split_once(word, b':');
                let (source_hash, path) =
                    split.ok_or_else(|| wrong(word, "<sha1>:<patch file>"))?;
                Ok((hash(source_hash)?, patch_file(device, path)?))
            };
            let job = Job {
                target_hash: hash(target_hash)?,
                target_size: size(target_size)?,
                source: Location::parse(source)?,
                target: Location::parse(if *target == b"-" { source } else { target })?,
                patches: patches.iter().map(patch).collect::<Result<_, Error>>()?,
                bonus: read_bonus(device, bonus)?,
            };
            Ok(patcher.apply(&job)?)
        }
        _ => Err(Error::Usage("these arguments fit no form of the command".into())),
    }
}

/// From Android 10.
fn with_options(patcher: &mut Patcher<'_>, arguments: &[&[u8]]) -> Result<(), Error> {
    const NAMES: [&str; 6] = ["--check", "--flash", "--patch", "--source", "--target", "--bonus"];
    let (device, mut values, mut words) =
        (patcher.cache.device, [None; NAMES.len()], arguments.iter());
    while let Some(word) = words.next() {
        let (name, value) = text::split_once(word, b'=')
            .map_or_else(|| (*word, words.next().copied()), |(name, value)| (name, Some(value)));
        let index = NAMES
            .iter()
            .position(|known| known.as_bytes() == name)
            .ok_or_else(|| wrong(name, "an option"))?;
        values[index] =
            Some(value.ok_or_else(|| Error::Usage(format!("{} needs a value", NAMES[index])))?);
    }
    let spec = |word| Location::parse_exact(word).map_err(|error| Error::Usage(error.to_string()));
    match values {
        [Some(checked), ..] => Ok(Content::load(device, &spec(checked)?.0).map(drop)?),
        [_, Some(image), _, _, Some(target), None] => match spec(target)? {
            (Location::Partition(target), size, hash) => {
                Ok(patcher.flash(text::path(image), &target.medium, size, hash)?)
            }
            _ => Err(wrong(target, "a partition")),
        },
        [_, None, Some(patch), Some(source), Some(target), bonus] => {
            let ((source, _, source_hash), (target, target_size, target_hash)) =
                (spec(source)?, spec(target)?);
            let (patches, bonus) =
                (vec![(source_hash, patch_file(device, patch)?)], read_bonus(device, bonus)?);
            Ok(patcher.apply(&Job { source, target, target_hash, target_size, patches, bonus })?)
        }
        _ => Err(Error::Usage("these options fit no form of the command".into())),
    }
}

fn wrong(word: &[u8], what: &str) -> Error {
    Error::Usage(format!("\"{}\" is not {what}", text::excerpt(word)))
}

fn hash(word: &[u8]) -> Result<Sha1, Error> {
    Sha1::parse(word).ok_or_else(|| wrong(word, "a SHA-1"))
}

fn size(word: &[u8]) -> Result<u64, Error> {
    text::decimal(word).ok_or_else(|| wrong(word, "a size"))
}

fn patch_file(device: &dyn Device, path: &[u8]) -> Result<PatchData, Error> {
    let file: Arc<dyn Source> = Arc::new(device.open(text::path(path), Open::Read)?.into_source()?);
    Ok(Box::new(move || Ok(file.clone())))
}

fn read_bonus(device: &dyn Device, path: Option<&[u8]>) -> Result<Vec<u8>, Error> {
    Ok(path.map(|path| device.read(text::path(path), MAX_BONUS)).transpose()?.unwrap_or_default())
}
