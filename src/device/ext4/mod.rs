//! Making an empty ext4 file system.
