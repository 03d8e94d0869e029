//! Reading Android's property areas.
