# shellcheck shell=bash disable=SC2034
# The build tools that a release is made with. Other builds accept other versions.

RUST_VERSION=1.95.0
CLANG_VERSION=14.0.6
XZ_VERSION=5.4.1

# Unpacked into the cache for the targets that rustup cannot supply.
DEBIAN_RUST_VERSION=1.96.0+dfsg1-1~deb12u2
DEBIAN_LLVM_VERSION=1:22.1.8-1~deb12u1
MUSL_VERSION=1.2.3-1
LIBUNWIND_VERSION=1:14.0.6-12

PYTHON_LINTERS=(ruff==0.17.8 mypy==2.5.0)
