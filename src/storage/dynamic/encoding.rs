//! The bytes of super metadata. All numbers are little-endian.

use sha2::{Digest, Sha256};

use super::layout::{Disk, Geometry, Group, Layout, Partition, Run, SECTOR};
use crate::text;

type Result<T> = std::result::Result<T, String>;

const GEOMETRY_MAGIC: u32 = 0x616c_4467;
const GEOMETRY_CHECKSUM_AT: usize = 8;
const HEADER_MAGIC: u32 = 0x414c_5030;
const HEADER_CHECKSUM_AT: usize = 12;
const MAJOR_VERSION: u16 = 10;
const NEWEST_MINOR_VERSION: u16 = 2;
/// Of partitions, extents, groups and disks, in the order of their tables.
const ENTRY_SIZES: [usize; 4] = [52, 24, 48, 64];
pub const NAME_SIZE: usize = 36;
/// Android's build uses 64 KiB.
const LARGEST_METADATA: u32 = 1 << 20;
const PARTITION_IS_SLOTTED: u32 = 2;
const GROUP_OR_DISK_IS_SLOTTED: u32 = 1;

impl Geometry {
    pub const SIZE: usize = 52;

    pub fn decode(bytes: &[u8; Self::SIZE]) -> Result<Self> {
        let mut fields = Fields(bytes);
        expect("the geometry's magic number", fields.u32(), GEOMETRY_MAGIC)?;
        expect("the geometry's size", fields.u32(), Self::SIZE as u32)?;
        if fields.take() != own_checksum(bytes, GEOMETRY_CHECKSUM_AT) {
            return Err("the geometry has a wrong checksum".into());
        }
        let geometry =
            Self { metadata_size: fields.u32(), slots: fields.u32(), block_size: fields.u32() };
        let is_whole = |size: u32| size > 0 && u64::from(size).is_multiple_of(SECTOR);
        let Self { metadata_size, slots, block_size } = geometry;
        if slots == 0 || !is_whole(block_size) || !is_whole(metadata_size) {
            return Err(format!(
                "the geometry has {slots} slots of {metadata_size} bytes, and blocks of {block_size}"
            ));
        }
        if metadata_size > LARGEST_METADATA {
            return Err(format!(
                "a slot has {metadata_size} bytes; the limit is {LARGEST_METADATA}"
            ));
        }
        Ok(geometry)
    }

    #[cfg(feature = "host")]
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = words(&[GEOMETRY_MAGIC, Self::SIZE as u32]);
        bytes.extend([0; 32]);
        bytes.extend(words(&[self.metadata_size, self.slots, self.block_size]));
        seal(&mut bytes, GEOMETRY_CHECKSUM_AT);
        bytes
    }
}

impl Layout {
    /// Reads one copy of the metadata of `slot`.
    pub fn decode(bytes: &[u8], geometry: Geometry, slot: u32) -> Result<Self> {
        let mut fields = Fields(bytes);
        expect("the header's magic number", fields.u32(), HEADER_MAGIC)?;
        let (major, minor_version) = (fields.u16(), fields.u16());
        if major != MAJOR_VERSION || minor_version > NEWEST_MINOR_VERSION {
            return Err(format!(
                "its version is {major}.{minor_version}; only 10.0 to 10.2 are known"
            ));
        }
        let header_size = header_size(minor_version);
        expect("the header's size", fields.u32(), header_size as u32)?;
        let (header, rest) =
            bytes.split_at_checked(header_size).ok_or("the header is cut short")?;
        if fields.take() != own_checksum(header, HEADER_CHECKSUM_AT) {
            return Err("the header has a wrong checksum".into());
        }
        let tables = rest.get(..fields.u32() as usize).ok_or("the tables do not fit their slot")?;
        if fields.take::<32>() != Sha256::digest(tables).as_slice() {
            return Err("the tables have a wrong checksum".into());
        }
        let [partitions, runs, groups, disks] = ENTRY_SIZES.map(|size| fields.table(tables, size));
        let flags = if minor_version >= 2 { fields.u32() } else { 0 };

        let suffix = if slot == 0 { "_a" } else { "_b" };
        let runs = runs?.map(decode_run).collect::<Result<Vec<_>>>()?;
        let groups =
            groups?.map(|entry| decode_group(entry, suffix)).collect::<Result<Vec<_>>>()?;
        let disks = disks?.map(|entry| decode_disk(entry, suffix)).collect::<Result<_>>()?;
        let mut unclaimed = runs.len();
        let partition = |mut entry: Fields<'_>| {
            let (name, attributes) = entry.name_and_flags(PARTITION_IS_SLOTTED, suffix)?;
            let [first, count, group] =
                [entry.u32(), entry.u32(), entry.u32()].map(|index| index as usize);
            let own = runs.get(first..first.saturating_add(count)).filter(|_| count <= unclaimed);
            let (Some(own), Some(group)) = (own, groups.get(group)) else {
                return Err(format!("partition {name} has extents or a group that are not there"));
            };
            // Shared extents would let a small table fill the memory.
            unclaimed -= count;
            Ok(Partition { name, attributes, group: group.name.clone(), runs: own.to_vec() })
        };
        let partitions = partitions?.map(partition).collect::<Result<_>>()?;
        let layout = Self { geometry, minor_version, flags, partitions, groups, disks };
        layout.check_bounds()?;
        Ok(layout)
    }

    /// Header and tables, padded to whole sectors.
    pub fn encode(&self) -> Result<Vec<u8>> {
        self.check_bounds()?;
        let tables = self.encode_tables()?;
        let body = tables.concat();
        let header_size = header_size(self.minor_version);
        let (size, room) = (header_size + body.len(), self.geometry.metadata_size as usize);
        if size > room {
            return Err(format!("it takes {size} bytes, and a metadata slot has {room}"));
        }
        let version = u32::from(self.minor_version) << 16 | u32::from(MAJOR_VERSION);
        let mut bytes = words(&[HEADER_MAGIC, version, header_size as u32]);
        bytes.extend([0; 32]);
        bytes.extend(words(&[body.len() as u32]));
        bytes.extend(Sha256::digest(&body));
        let mut offset = 0;
        for (table, entry_size) in tables.iter().zip(ENTRY_SIZES) {
            bytes.extend(words(
                &[offset, table.len() / entry_size, entry_size].map(|word| word as u32),
            ));
            offset += table.len();
        }
        bytes.extend(words(&[self.flags]));
        bytes.resize(header_size, 0);
        seal(&mut bytes, HEADER_CHECKSUM_AT);
        bytes.extend(body);
        bytes.resize(size.next_multiple_of(SECTOR as usize), 0);
        Ok(bytes)
    }

    fn encode_tables(&self) -> Result<[Vec<u8>; 4]> {
        let [mut partitions, mut runs, mut groups, mut disks] = [const { Vec::new() }; 4];
        for partition in &self.partitions {
            let group = self.groups.iter().position(|group| group.name == partition.group);
            let group = group.ok_or_else(|| format!("there is no group {}", partition.group))?;
            let first = runs.len() / ENTRY_SIZES[1];
            partitions.extend(encode_name(&partition.name)?);
            partitions.extend(words(&[
                partition.attributes,
                first as u32,
                partition.runs.len() as u32,
                group as u32,
            ]));
            for run in &partition.runs {
                let (kind, first_sector, disk) = match *run {
                    Run::Linear { disk, first_sector, .. } => (0, first_sector, disk as u32),
                    Run::Zero { .. } => (1, 0, 0),
                };
                runs.extend(run.sectors().to_le_bytes());
                runs.extend(words(&[kind]));
                runs.extend(first_sector.to_le_bytes());
                runs.extend(words(&[disk]));
            }
        }
        for group in &self.groups {
            groups.extend(encode_name(&group.name)?);
            groups.extend(words(&[group.flags]));
            groups.extend(group.limit.to_le_bytes());
        }
        for disk in &self.disks {
            disks.extend(disk.first_sector.to_le_bytes());
            disks.extend(words(&[disk.alignment, disk.alignment_offset]));
            disks.extend(disk.size.to_le_bytes());
            disks.extend(encode_name(&disk.name)?);
            disks.extend(words(&[disk.flags]));
        }
        Ok([partitions, runs, groups, disks])
    }
}

fn decode_run(mut entry: Fields<'_>) -> Result<Run> {
    match (entry.u64(), entry.u32(), entry.u64(), entry.u32() as usize) {
        (sectors, 0, first_sector, disk) => Ok(Run::Linear { disk, first_sector, sectors }),
        (sectors, 1, ..) => Ok(Run::Zero { sectors }),
        (_, kind, ..) => Err(format!("an extent has the unknown type {kind}")),
    }
}

fn decode_group(mut entry: Fields<'_>, suffix: &str) -> Result<Group> {
    let (name, flags) = entry.name_and_flags(GROUP_OR_DISK_IS_SLOTTED, suffix)?;
    Ok(Group { name, flags, limit: entry.u64() })
}

fn decode_disk(mut entry: Fields<'_>, suffix: &str) -> Result<Disk> {
    let (first_sector, alignment, alignment_offset, size) =
        (entry.u64(), entry.u32(), entry.u32(), entry.u64());
    let (name, flags) = entry.name_and_flags(GROUP_OR_DISK_IS_SLOTTED, suffix)?;
    Ok(Disk { name, flags, first_sector, alignment, alignment_offset, size })
}

/// Fields in order. Past the end they read as zero, which the checksums then refuse.
struct Fields<'a>(&'a [u8]);

impl Fields<'_> {
    fn take<const N: usize>(&mut self) -> [u8; N] {
        let (field, rest) = self.0.split_first_chunk().unwrap_or((&[0; N], &[]));
        self.0 = rest;
        *field
    }

    fn u16(&mut self) -> u16 {
        u16::from_le_bytes(self.take())
    }

    fn u32(&mut self) -> u32 {
        u32::from_le_bytes(self.take())
    }

    fn u64(&mut self) -> u64 {
        u64::from_le_bytes(self.take())
    }

    /// A name that is flagged as slotted trades the flag for the suffix.
    fn name_and_flags(&mut self, slotted: u32, suffix: &str) -> Result<(String, u32)> {
        let (name, flags) = (self.take::<NAME_SIZE>(), self.u32());
        let name = str::from_utf8(text::until_nul(&name)).map_err(|_| "a name is not text")?;
        Ok((format!("{name}{}", if flags & slotted == 0 { "" } else { suffix }), flags & !slotted))
    }

    /// Reads a table's descriptor, and gives its entries.
    fn table<'t>(
        &mut self,
        tables: &'t [u8],
        size: usize,
    ) -> Result<impl Iterator<Item = Fields<'t>> + use<'t>> {
        let (offset, count) = (self.u32() as usize, self.u32() as usize);
        expect("the size of a table entry", self.u32(), size as u32)?;
        let table = tables.get(offset..).and_then(|rest| rest.get(..count.saturating_mul(size)));
        Ok(table.ok_or("a table lies outside the metadata")?.chunks_exact(size).map(Fields))
    }
}

fn header_size(minor_version: u16) -> usize {
    if minor_version >= 2 { 256 } else { 128 }
}

fn expect(what: &str, actual: u32, expected: u32) -> Result<()> {
    match actual == expected {
        true => Ok(()),
        false => Err(format!("{what} is {actual:#x}, not {expected:#x}")),
    }
}

fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

fn encode_name(name: &str) -> Result<[u8; NAME_SIZE]> {
    let mut field = [0; NAME_SIZE];
    let room = field
        .get_mut(..name.len())
        .ok_or_else(|| format!("{name} is longer than {NAME_SIZE} bytes"))?;
    room.copy_from_slice(name.as_bytes());
    Ok(field)
}

/// The SHA-256 of a record, with zeros where the record holds it.
fn own_checksum(record: &[u8], at: usize) -> [u8; 32] {
    let hasher = Sha256::new().chain_update(&record[..at]).chain_update([0; 32]);
    hasher.chain_update(&record[at + 32..]).finalize().into()
}

fn seal(record: &mut [u8], at: usize) {
    let checksum = own_checksum(record, at);
    record[at..][..32].copy_from_slice(&checksum);
}
