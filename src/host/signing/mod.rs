//! Signing packages.
