//! Writing zip files.
