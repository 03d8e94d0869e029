//! Putting our updater into a package.
