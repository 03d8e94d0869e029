//! Partitions, on top of the device seam.
