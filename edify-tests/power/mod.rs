//! Power cuts and failing devices.
