//! `ota refit`.
