//! SELinux labels from file contexts.
