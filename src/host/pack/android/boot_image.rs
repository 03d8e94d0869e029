//! Building a boot or recovery image from its parts, as `mkbootimg` and `mkbootfs` do.

use anyhow::{Context, Result, ensure};

use crate::hash::Hasher;
use crate::host::pack::diff;
use crate::host::pack::files::FsConfig;
use crate::host::pack::tree::{Kind, Tree};
use crate::text;

const USUAL_BASE: u32 = 0x1000_0000;
const USUAL_PAGE: u32 = 2048;
const BOARD_FIELD: usize = 16;
const COMMAND_FIELD: usize = 512;
const EXTRA_COMMAND_FIELD: usize = 1024;
const FIRST_INODE: u32 = 300_000;

/// `parts` is BOOT/ or RECOVERY/; `arguments` are the build's extra ones for `mkbootimg`.
pub fn build(parts: &Tree, modes: &FsConfig, arguments: &str) -> Result<Vec<u8>> {
    let optional = |name| parts.file(name).map_or(Ok(Vec::new()), |part| part.read());
    let settings = Settings { parts, arguments: arguments.split_whitespace().collect() };
    settings.refuse_unknown()?;
    ensure!(
        parts.file("dt").is_none() && parts.file("dtb").is_none(),
        "a device tree cannot be added"
    );
    let sections =
        [optional("kernel")?, gzip(&cpio(&parts.below("RAMDISK"), modes)?)?, optional("second")?];
    let (base, page) =
        (settings.number("base", USUAL_BASE)?, settings.number("pagesize", USUAL_PAGE)?);
    ensure!(
        page.is_power_of_two() && (2048..=1 << 17).contains(&page),
        "{page} is not a page size"
    );
    let address =
        |name, usual| settings.number(name, usual).map(|offset| base.wrapping_add(offset));
    let sizes = sections.each_ref().map(|section| section.len() as u32);
    // The first mkbootimg gave an address to an absent second stage; the sizes tell bootloaders.
    let second = if sizes[2] == 0 { 0 } else { address("second_offset", 0x00f0_0000)? };
    let numbers = [
        [sizes[0], address("kernel_offset", 0x8000)?],
        [sizes[1], address("ramdisk_offset", 0x0100_0000)?],
        [sizes[2], second],
        [address("tags_offset", 0x100)?, page],
        [0, 0],
    ];
    let mut id = Hasher::default();
    for (section, size) in sections.iter().zip(sizes) {
        id.update(section);
        id.update(&size.to_le_bytes());
    }
    let (board, command) = (settings.text("board")?, settings.text("cmdline")?);
    ensure!(board.len() < BOARD_FIELD, "the board name is longer than {} bytes", BOARD_FIELD - 1);
    let (command, extra) = command.split_at(command.len().min(COMMAND_FIELD - 1));
    ensure!(extra.len() < EXTRA_COMMAND_FIELD, "the kernel command line is too long");

    let mut image = b"ANDROID!".to_vec();
    image.extend(numbers.as_flattened().iter().flat_map(|number| number.to_le_bytes()));
    let fields: [(&[u8], _); 4] = [
        (&board, BOARD_FIELD),
        (command, COMMAND_FIELD),
        (&id.finish().0, 32),
        (extra, EXTRA_COMMAND_FIELD),
    ];
    for (value, size) in fields {
        image.extend(value.iter().chain(std::iter::repeat(&0)).take(size));
    }
    pad(&mut image, page as usize);
    for section in sections {
        image.extend(section);
        pad(&mut image, page as usize);
    }
    Ok(image)
}

/// Each comes from a file of its name, unless an argument of that name overrides it.
struct Settings<'a> {
    parts: &'a Tree,
    arguments: Vec<&'a str>,
}

impl Settings<'_> {
    fn refuse_unknown(&self) -> Result<()> {
        let known = [
            "base",
            "pagesize",
            "board",
            "kernel_offset",
            "ramdisk_offset",
            "second_offset",
            "tags_offset",
        ];
        for pair in self.arguments.chunks(2) {
            let is_known = pair[0].strip_prefix("--").is_some_and(|name| known.contains(&name));
            ensure!(
                is_known && pair.len() == 2,
                "the mkbootimg argument {} is not supported",
                pair[0]
            );
        }
        Ok(())
    }

    fn text(&self, name: &str) -> Result<Vec<u8>> {
        let argument =
            self.arguments.chunks(2).rfind(|pair| pair[0].strip_prefix("--") == Some(name));
        let mut value = match (argument, self.parts.file(name)) {
            (Some(pair), _) => pair[1].into(),
            (None, Some(file)) => file.text()?,
            (None, None) => Vec::new(),
        };
        while value.pop_if(|last| matches!(last, b'\r' | b'\n')).is_some() {}
        Ok(value)
    }

    fn number(&self, name: &str, usual: u32) -> Result<u32> {
        let value = self.text(name)?;
        let value = text::show(value.trim_ascii()).to_lowercase();
        let number = match value.strip_prefix("0x") {
            _ if value.is_empty() => Ok(usual),
            None if name == "pagesize" => value.parse(),
            hex => u32::from_str_radix(hex.unwrap_or(&value), 16),
        };
        number.with_context(|| format!("{name} is \"{value}\", not a number"))
    }
}

fn pad(data: &mut Vec<u8>, unit: usize) {
    data.resize(data.len().next_multiple_of(unit), 0);
}

/// A "newc" archive with no times or owners, so that equal trees give equal bytes.
fn cpio(tree: &Tree, modes: &FsConfig) -> Result<Vec<u8>> {
    let components =
        |path: &[u8]| path.split(|&byte| byte == b'/').map(<[u8]>::to_vec).collect::<Vec<_>>();
    let mut nodes: Vec<_> =
        tree.nodes().map(|(path, node)| (components(path), path, node)).collect();
    nodes.retain(|(names, ..)| !names.iter().any(|name| name.starts_with(b".")));
    nodes.sort_by(|a, b| a.0.cmp(&b.0));
    let (mut archive, mut inode) = (Vec::new(), FIRST_INODE);
    let mut append = |name: &[u8], mode: u32, data: &[u8]| {
        let fields =
            [inode, mode, 0, 0, 1, 0, data.len() as u32, 0, 0, 0, 0, name.len() as u32 + 1, 0];
        archive.extend(
            format!("070701{}", fields.map(|field| format!("{field:08x}")).concat()).bytes(),
        );
        for part in [&[name, b"\0"].concat(), data] {
            archive.extend_from_slice(part);
            pad(&mut archive, 4);
        }
        inode += 1;
    };
    for (_, path, node) in nodes {
        let (kind, usual, data) = match &node.kind {
            Kind::Folder => (0o040000, usual_folder_mode(path), Vec::new()),
            Kind::File(content) => (0o100000, usual_file_mode(path), content.read()?),
            Kind::Link(target) => (0o120000, usual_file_mode(path), target.clone()),
        };
        append(path, kind | modes.0.get(path).map_or(usual, |listed| listed.mode), &data);
    }
    append(b"TRAILER!!!", 0o644, &[]);
    pad(&mut archive, 256);
    Ok(archive)
}

/// Builds without a list of modes had them compiled into `mkbootfs`.
fn usual_file_mode(path: &[u8]) -> u32 {
    let modes =
        [("sbin/", 0o750), ("bin/", 0o755), ("init", 0o750), ("charger", 0o750), ("fstab.", 0o640)];
    modes
        .iter()
        .find(|(start, _)| path.starts_with(start.as_bytes()))
        .map_or(0o644, |(_, mode)| *mode)
}

fn usual_folder_mode(path: &[u8]) -> u32 {
    match path {
        b"cache" => 0o770,
        b"data" => 0o771,
        b"sdcard" => 0o777,
        _ => 0o755,
    }
}

fn gzip(data: &[u8]) -> Result<Vec<u8>> {
    let header = b"\x1f\x8b\x08\0\0\0\0\0\0\x03";
    let footer = [crc32fast::hash(data), data.len() as u32].map(u32::to_le_bytes);
    Ok([header, &diff::deflate(data, 6)?[..], footer.as_flattened()].concat())
}
