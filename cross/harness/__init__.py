"""Runs the device programs in QEMU guests. See docs/testing.md."""
