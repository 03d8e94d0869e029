//! The partition table of a super partition, as checked values.

pub const SECTOR: u64 = 512;
/// The group that always exists, and has no limit.
pub const DEFAULT_GROUP: &str = "default";
pub const READ_ONLY: u32 = 1;

/// The part of the metadata that never changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    /// The room for one copy of one slot's metadata.
    pub metadata_size: u32,
    pub slots: u32,
    /// Partition sizes are multiples of this.
    pub block_size: u32,
}

/// One slot's metadata.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Layout {
    pub geometry: Geometry,
    pub minor_version: u16,
    /// Stored from minor version 2.
    pub flags: u32,
    pub partitions: Vec<Partition>,
    pub groups: Vec<Group>,
    /// The first holds the metadata.
    pub disks: Vec<Disk>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Partition {
    pub name: String,
    pub attributes: u32,
    pub group: String,
    pub runs: Vec<Run>,
}

/// An extent. `disk` is an index into [`Layout::disks`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Run {
    Linear { disk: usize, first_sector: u64, sectors: u64 },
    Zero { sectors: u64 },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Group {
    pub name: String,
    pub flags: u32,
    /// In bytes; 0 means none.
    pub limit: u64,
}

/// A physical partition that logical ones are cut from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Disk {
    pub name: String,
    pub flags: u32,
    pub first_sector: u64,
    /// In bytes, as are the next two.
    pub alignment: u32,
    pub alignment_offset: u32,
    pub size: u64,
}

impl Run {
    pub fn sectors(&self) -> u64 {
        let (Self::Linear { sectors, .. } | Self::Zero { sectors }) = self;
        *sectors
    }
}

impl Partition {
    /// In bytes.
    pub fn size(&self) -> u64 {
        self.runs.iter().map(Run::sectors).fold(0, u64::saturating_add).saturating_mul(SECTOR)
    }
}

impl Layout {
    /// What Android's build makes for a device without A/B slots.
    #[cfg(feature = "host")]
    pub fn empty(size: u64) -> Self {
        const ALIGNMENT: u32 = 1 << 20;
        let disk = Disk {
            name: "super".into(),
            flags: 0,
            first_sector: u64::from(ALIGNMENT) / SECTOR,
            alignment: ALIGNMENT,
            alignment_offset: 0,
            size,
        };
        Self {
            geometry: Geometry { metadata_size: 65536, slots: 2, block_size: 4096 },
            minor_version: 0,
            flags: 0,
            partitions: Vec::new(),
            groups: vec![Group { name: DEFAULT_GROUP.into(), flags: 0, limit: 0 }],
            disks: vec![disk],
        }
    }

    pub fn partition(&self, name: &str) -> Option<&Partition> {
        self.partitions.iter().find(|partition| partition.name == name)
    }

    pub fn group(&self, name: &str) -> Option<&Group> {
        self.groups.iter().find(|group| group.name == name)
    }

    /// Fails if the group's partitions, with `extra` bytes more, pass its limit.
    pub fn check_limit(&self, group: &Group, extra: u64) -> Result<(), String> {
        let members = self.partitions.iter().filter(|partition| partition.group == group.name);
        match members.map(Partition::size).fold(extra, u64::saturating_add) {
            needed if group.limit != 0 && needed > group.limit => Err(format!(
                "group {} needs {needed} bytes, but its limit is {}",
                group.name, group.limit
            )),
            _ => Ok(()),
        }
    }

    /// Fails if an extent lies outside the usable part of its disk, or that part covers the metadata.
    pub fn check_bounds(&self) -> Result<(), String> {
        let first = self.disks.first().ok_or("it names no block device")?;
        let (start, end) = (first.first_sector.saturating_mul(SECTOR), self.geometry.end());
        if start < end || start > first.size {
            return Err(format!(
                "partitions start at byte {start} of {}, and the metadata ends at {end}",
                first.size
            ));
        }
        for partition in &self.partitions {
            for run in &partition.runs {
                let Run::Linear { disk, first_sector, sectors } = *run else { continue };
                let is_inside = self.disks.get(disk).is_some_and(|disk| {
                    first_sector >= disk.first_sector
                        && first_sector.saturating_add(sectors) <= disk.size / SECTOR
                });
                if !is_inside {
                    let name = &partition.name;
                    return Err(format!(
                        "{name} has {sectors} sectors at {first_sector}, outside block device {disk}"
                    ));
                }
            }
        }
        Ok(())
    }
}

impl Geometry {
    /// Where the geometry and its backup are.
    pub const OFFSETS: [u64; 2] = [4096, 8192];
    const FIRST_SLOT: u64 = 12288;

    /// Where a slot's primary copy and its backup are.
    pub fn copies(&self, slot: u32) -> [u64; 2] {
        [0, self.slots].map(|before| self.offset(u64::from(before) + u64::from(slot)))
    }

    fn end(&self) -> u64 {
        self.offset(2 * u64::from(self.slots))
    }

    fn offset(&self, copy: u64) -> u64 {
        copy.saturating_mul(self.metadata_size.into()).saturating_add(Self::FIRST_SLOT)
    }
}
