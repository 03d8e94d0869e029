//! Prelink masking.
