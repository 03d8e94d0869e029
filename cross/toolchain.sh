# shellcheck shell=bash disable=SC2034
# Points cargo at a toolchain for a static musl target: rustup's where it can be had, and
# otherwise Debian's rustc, which compiles the standard library from source.

# shellcheck source=cross/common.sh
. "$(dirname "${BASH_SOURCE[0]}")/common.sh"

command -v cargo >/dev/null || die "cargo is missing; install Rust $RUST_VERSION or later with rustup"

# Without a route to its server rustup hangs, so a failure is remembered.
has_rustup_target() {
    local failed=$CACHE/rustup-failed
    [[ ! -d $(rustc --print target-libdir --target "$1") ]] || return 0
    [[ ! -e $failed ]] && command -v rustup >/dev/null || return 1
    say "Asking rustup for the target $1"
    timeout "${EDIFY_RUSTUP_SECONDS:-20}" rustup target add "$1" >&2 && return
    say "rustup could not add it, so Debian's rustc is used. To try again, delete $failed"
    touch "$failed"
    return 1
}

unpack_debian_rust() {
    local standard_library llvm package packages=()
    standard_library=$(dependency_of libstd-rust-web-dev libstd-rust-web-)
    llvm=$(dependency_of "$standard_library" libllvm)
    for package in rustc-web rust-web-src rust-web-clippy libstd-rust-web-dev "$standard_library"; do
        packages+=("$package=$DEBIAN_RUST_VERSION")
    done
    unpack_packages "${packages[@]}" "$llvm"
}

# Makes musl's headers, and the start files and libraries that rustup would have supplied.
unpack_musl() {
    local name
    unpack_packages "musl-dev:$DEBIAN_ARCH=$MUSL_VERSION" "libunwind-14-dev:$DEBIAN_ARCH=$LIBUNWIND_VERSION"
    mv usr/include/*-musl* include
    mkdir lib
    cp usr/lib/*-musl*/*.[ao] usr/lib/llvm-14/lib/libunwind.a lib
    for name in crt{begin,end}{,S}; do
        clang --target="$TARGET" -c -xc /dev/null -o "lib/$name.o"
    done
    # Debian built libunwind against glibc, whose fprintf it calls for debug output alone.
    echo 'int __fprintf_chk() { return 0; }' | clang --target="$TARGET" -fPIC -c -xc - -o fprintf.o
    llvm-ar r lib/libunwind.a fprintf.o
}

# Sets DEBIAN_RUST and CARGO_TARGET_FLAGS, and exports what makes cargo use that compiler.
use_debian_rust() {
    install_packages "Debian's rustc" libz3-4 libedit2 libxml2
    DEBIAN_RUST=$(cached rust "$DEBIAN_RUST_VERSION" unpack_debian_rust)
    export RUSTC=$DEBIAN_RUST/usr/bin/rustc RUSTC_BOOTSTRAP=1
    export LD_LIBRARY_PATH=$DEBIAN_RUST/usr/lib:$DEBIAN_RUST/usr/lib/x86_64-linux-gnu
    CARGO_TARGET_FLAGS=("-Zbuild-std=std,panic_abort" -Zbuild-std-features=)
}

# Checkouts share compiled dependencies. Cargo goes by file times, which say nothing across
# checkouts, and would take another's build of our own code as current.
forget_own_code() { rm -rf "$1"/.fingerprint/edify-updater-*; }

# Sets TARGET, MUSL and CARGO_TARGET_FLAGS for a CPU, and exports the rest.
use_toolchain() {
    local linker flags variable
    select_arch "$1"
    install_packages "cross builds" build-essential clang llvm
    MUSL=$(cached "musl-$1" "$MUSL_VERSION $LIBUNWIND_VERSION $(declare -f unpack_musl)" unpack_musl)
    linker=$(rustc --print target-libdir)/../bin/rust-lld
    CARGO_TARGET_FLAGS=()
    flags=(-Clink-self-contained=yes "--remap-path-prefix=${CARGO_HOME:-$HOME/.cargo}=cargo"
        "--remap-path-prefix=$CACHE=cache")
    if ! locked rustup has_rustup_target "$TARGET"; then
        use_debian_rust
        local libraries=$DEBIAN_RUST/usr/lib/rustlib/$TARGET/lib
        mkdir -p "$libraries"
        ln -sfn "$MUSL/lib" "$libraries/self-contained"
    fi
    # Early Cortex-A8 cores can mispredict a Thumb-2 branch that spans two pages.
    [[ $1 != armv7 ]] || flags+=(-Clink-arg=--fix-cortex-a8)

    variable=${TARGET//-/_}
    CARGO_ENCODED_RUSTFLAGS=$(IFS=$'\x1f' && echo "${flags[*]}")
    export CARGO_ENCODED_RUSTFLAGS "CARGO_TARGET_${variable^^}_LINKER=$linker"
    export "CC_$variable=clang" "AR_$variable=llvm-ar" CC_SHELL_ESCAPED_FLAGS=1
    export "CFLAGS_$variable=-nostdlibinc -isystem '$MUSL/include'"
    CARGO_TARGET_FLAGS+=(--target "$TARGET")
}
