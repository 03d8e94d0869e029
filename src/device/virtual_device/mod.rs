//! A device that is a folder.
