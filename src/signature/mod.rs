//! Whole-file signatures and the keys that check them.
