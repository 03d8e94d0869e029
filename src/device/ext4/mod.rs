//! Making an empty ext4 file system that every kernel since 2.6.35 mounts.
//!
//! The result depends only on the request, so a repeated format gives the same bytes.

mod content;
mod layout;
mod records;
#[cfg(test)]
mod tests;
mod writer;

use content::Content;
use layout::Layout;
use writer::Writer;

use super::{Error, File, Format, Result};

/// Formats the first `request.bytes` of `file`, durably, and writes nothing beyond them.
///
/// After a power cut the device holds the old file system, none, or the whole new one.
pub fn format(file: &dyn File, request: &Format<'_>) -> Result<()> {
    let refuse = |reason| Error::other("format", file.path(), reason);
    let size = file.size()?;
    if request.bytes > size {
        return Err(refuse(format!("it has {size} bytes, but {} were asked for", request.bytes)));
    }
    let layout = Layout::new(request.bytes).map_err(refuse)?;
    let content = Content::new(&layout, request).map_err(refuse)?;
    let mut writer = Writer::new(file, layout.block_size);

    writer.put_at(0, &[0; 4096])?;
    writer.sync()?;
    // f2fs keeps a spare superblock in the second 4 KiB, and e2fsck looks for ext4's.
    writer.put_at(4096, &[0; 4096])?;
    for group in layout.backup_groups() {
        writer.zero(layout.start(group), 1)?;
    }
    writer.sync()?;

    let descriptors = records::descriptors(&layout, &content);
    for group in 0..layout.groups {
        write_group(&mut writer, &layout, &content, &descriptors, group)?;
    }
    writer.sync()?;

    for group in layout.backup_groups() {
        writer.put(layout.start(group), &records::superblock(&layout, &content, group))?;
    }
    writer.put_at(1024, &records::superblock(&layout, &content, 0))?;
    writer.sync()
}

/// Writes all but the superblock, in rising order so that the pieces join into large writes.
fn write_group(
    writer: &mut Writer<'_>,
    layout: &Layout,
    content: &Content,
    descriptors: &[u8],
    group: u32,
) -> Result<()> {
    if Layout::has_superblock(group) {
        writer.put(layout.start(group) + 1, descriptors)?;
    }
    if group == 0 {
        for block in layout.spare_descriptor_blocks() {
            writer.put(block, &content::backups_of(layout, block))?;
        }
    }
    let bitmap = |used, count| records::bitmap(layout, used, count);
    let block_bitmap = bitmap(content.used_blocks(layout, group), layout.blocks_in(group));
    writer.put(layout.block_bitmap(group), &block_bitmap)?;
    let inode_bitmap = bitmap(Content::used_inodes(group), layout.inodes_per_group);
    writer.put(layout.inode_bitmap(group), &inode_bitmap)?;

    if layout.has_zeroed_table(group) {
        let inodes = if group == 0 { &content.inodes[..] } else { &[] };
        writer.put_padded(layout.inode_table(group), inodes, layout.table_blocks())?;
    }
    for run in content.runs.iter().filter(|run| layout.group_of(run.start) == group) {
        writer.put_padded(run.start, &run.head, run.blocks)?;
    }
    Ok(())
}
