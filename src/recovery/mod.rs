//! The headless recovery.
