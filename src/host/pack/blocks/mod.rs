//! Block-based updates of one partition.

mod data;
mod file_map;
mod image;
mod list;
mod matching;
mod order;
mod similarity;
mod stashes;

use anyhow::Result;

use self::data::Data;
use self::file_map::FileMap;
pub use self::image::is_sparse;
use self::image::{BLOCK, Image};
use super::content::Content;
use super::generation::Generation;
use super::partition::Partition;
use super::script::{Script, quote};
use super::update::{Means, Update};
use crate::host::output;

/// A partition's content in one build.
pub struct Build {
    image: Image,
    files: FileMap,
}

impl Build {
    pub fn open(image: &Content, map: Option<&Content>, means: &Means) -> Result<Self> {
        let image = Image::open(image, &means.scratch)?;
        let files = map.map(|map| FileMap::read(map, image.blocks)).transpose()?;
        Ok(Self { image, files: files.unwrap_or_default() })
    }

    pub fn bytes(&self) -> u64 {
        self.image.bytes()
    }
}

#[derive(Clone, Copy)]
pub struct Format {
    pub version: u32,
    pub brotli: bool,
    pub cache_size: u64,
}

/// Adds the entries and the verification to `update`, and gives the statements that write.
pub fn add(
    update: &mut Update,
    partition: &Partition,
    (old, new): (Option<Build>, &Build),
    format: Format,
    means: &Means,
) -> Result<Script> {
    let name = &partition.name;
    if new.image.is_padded() {
        output::warning(format_args!(
            "the {name} image is padded with zeros to a multiple of {BLOCK} bytes"
        ));
    }
    let old = old.map(|old| Build { image: old.image.without_padding(), files: old.files });
    let data = data::make(old.as_ref(), new, format, means)?;
    let (list, patches) = (format!("{name}.transfer.list"), format!("{name}.patch.dat"));
    let sent = format!("{name}.new.dat{}", if data.brotli { ".br" } else { "" });
    let steps = Steps {
        partition,
        generation: update.generation,
        arguments: format!(
            "{}, package_extract_file({}), {}, {}",
            partition.device_expression(),
            quote(&list),
            quote(&sent),
            quote(&patches)
        ),
    };
    update.add(list, data.list.text());
    // Stock updaters read patches in place, and brotli does not shrink further.
    update.add_stored(patches, data.patches.clone());
    if data.brotli {
        update.add_stored(sent, data.new.clone())
    } else {
        update.add(sent, data.new.clone())
    }
    if format.version >= 3 {
        update.need_cache((data.list.most_stashed() * BLOCK) as u64);
    }
    let Some(old) = old else { return Ok(steps.write("unconditionally...", None)) };
    // These cannot be run twice, or reach past the end of the partition by then.
    let once_only = format.version < 3 || (partition.logical && new.bytes() < old.bytes());
    let done = once_only
        .then(|| steps.holds(&new.image, &new.image.defined().collect::<Vec<_>>()))
        .transpose()?;
    steps.verify(update, &old.image, &data, format.version, done.as_deref())?;
    Ok(steps.write("after verification.", done.as_deref()))
}

struct Steps<'a> {
    partition: &'a Partition,
    generation: Generation,
    /// Of `block_image_update` and `block_image_verify`.
    arguments: String,
}

impl Steps<'_> {
    fn holds(&self, image: &Image, blocks: &[u32]) -> Result<String> {
        let (device, ranges) = (self.partition.device_expression(), quote(list::range_set(blocks)));
        Ok(format!("range_sha1({device}, {ranges}) == \"{}\"", image.sha1(blocks)?))
    }

    fn message(&self, kind: u32, text: &str) -> String {
        let series = if self.partition.name == "system" { 1000 } else { 2000 };
        self.generation.coded(series + kind, text)
    }

    /// Covers the blocks that no command touches as well: the result depends on them too.
    fn verify(
        &self,
        update: &mut Update,
        old: &Image,
        data: &Data,
        version: u32,
        done: Option<&str>,
    ) -> Result<()> {
        let mut needed = [&data.read[..], &data.kept].concat();
        needed.sort_unstable();
        needed.dedup();
        if needed.is_empty() {
            return Ok(());
        }
        let untouched = self.holds(old, &needed)?;
        let mut resumable = format!("block_image_verify({})", self.arguments);
        if !data.kept.is_empty() {
            resumable = format!("({} &&\n    {resumable})", self.holds(old, &data.kept)?);
        }
        let accepted = [Some(&*untouched), done, (version >= 3).then_some(&*resumable)];
        let accepted: Vec<&str> = accepted.into_iter().flatten().collect();
        let (name, script) = (&self.partition.name, &mut update.verify);
        script.lines(format!("if {} then", accepted.join(" ||\n    ")));
        script.print(&format!("Verified {name} image..."));
        script.lines("else");
        if version >= 4 {
            let (device, ranges) =
                (self.partition.device_expression(), quote(list::range_set(&needed)));
            script.statement(format_args!("check_first_block({device})"));
            let failure = format!(
                "{name} partition fails to recover: it does not hold the build that this package updates."
            );
            let repaired = format!("block_image_recover({device}, {ranges}) &&\n    {resumable}");
            script.require(repaired, &self.message(4, &failure));
            script.print(&format!("{name} recovered successfully."));
        } else {
            script.call("abort", [format!("{name} partition has unexpected contents")]);
        }
        script.statement("endif");
        update.untouched.push(untouched);
        Ok(())
    }

    fn write(&self, manner: &str, done: Option<&str>) -> Script {
        let (name, mut script) = (&self.partition.name, Script::default());
        script.print(&format!("Patching {name} image {manner}"));
        let unless = done.map(|done| format!("{done} ||\n    ")).unwrap_or_default();
        let failure = self.message(1, &format!("Failed to update {name} image."));
        script.require(format_args!("{unless}block_image_update({})", self.arguments), &failure);
        script
    }
}
