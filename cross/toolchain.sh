# shellcheck shell=bash disable=SC2034
# Points cargo at a toolchain for a static musl target: rustup's where it can be had, and
# otherwise Debian's rustc, which compiles the standard library from source.

# shellcheck source=cross/common.sh
. "$(dirname "${BASH_SOURCE[0]}")/common.sh"

command -v cargo >/dev/null || die "cargo is missing; install Rust $RUST_VERSION or later with rustup"

BUILD_STD=("-Zbuild-std=std,panic_abort" -Zbuild-std-features=)

# ask_rustup target|component|toolchain NAME [OPTION]...: adds it. Without a route to its server
# rustup can hang, so a failure is remembered.
ask_rustup() {
    local failed=$CACHE/rustup-failed-$2
    [[ ! -e $failed ]] && command -v rustup >/dev/null || return 1
    say "Asking rustup for the $1 $2"
    timeout "${EDIFY_RUSTUP_SECONDS:-60}" rustup "$1" add "${@:2}" >&2 && return
    say "rustup could not add $2; going on without it. To try again, delete $failed"
    touch "$failed"
    return 1
}

# rustup_has target|component NAME FOLDER: adds it unless its folder is there.
rustup_has() { [[ -d $3 ]] || ask_rustup "$1" "$2"; }

has_rustup_target() {
    locked rustup rustup_has target "$1" "$(rustc --print target-libdir --target "$1")"
}

rust_version() { rustc --version | cut -d' ' -f2; }

rustup_has_pinned_rust() {
    rustup run "$RUST_VERSION" rustc --version &>/dev/null ||
        ask_rustup toolchain "$RUST_VERSION" --profile minimal --component clippy,rustfmt --no-self-update
}

# Not a rust-toolchain.toml, which would stop every cargo command where rustup has no network.
use_pinned_rust() {
    [[ ! -v RUSTUP_TOOLCHAIN && $(rust_version) != "$RUST_VERSION" ]] || return 0
    if locked rustup rustup_has_pinned_rust; then export RUSTUP_TOOLCHAIN=$RUST_VERSION; fi
}

unpack_debian_rust() {
    local standard_library llvm package packages=()
    standard_library=$(dependency_of libstd-rust-web-dev libstd-rust-web-)
    llvm=$(dependency_of "$standard_library" libllvm)
    for package in rustc-web rust-web-src rust-web-clippy libstd-rust-web-dev "$standard_library"; do
        packages+=("$package=$DEBIAN_RUST_VERSION")
    done
    unpack_packages "${packages[@]}" "$llvm=$DEBIAN_LLVM_VERSION"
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
    CARGO_TARGET_FLAGS=("${BUILD_STD[@]}")
}

# Checkouts share compiled dependencies. Cargo goes by file times, which say nothing across
# checkouts, and would take another's build of our own code as current.
forget_own_code() { rm -rf "$1"/.fingerprint/edify-updater-*; }

# Sets TARGET, MUSL and CARGO_TARGET_FLAGS for a CPU, and exports the rest.
use_toolchain() {
    local linker flags c_flags="" sources variable
    select_arch "$1"
    install_packages "cross builds" build-essential clang llvm
    MUSL=$(cached "musl-$1" "$MUSL_VERSION $LIBUNWIND_VERSION $(declare -f unpack_musl)" unpack_musl)
    linker=$(rustc --print target-libdir)/../bin/rust-lld
    CARGO_TARGET_FLAGS=()
    flags=(-Clink-self-contained=yes "--remap-path-prefix=${CARGO_HOME:-$HOME/.cargo}=cargo"
        "--remap-path-prefix=$CACHE=cache")
    sources=$(rustc --print sysroot)/lib/rustlib/src/rust
    if [[ $1 == x86_64 ]] && has_rustup_target "$TARGET"; then
        :
    elif locked rustup rustup_has component rust-src "$sources" && has_rustup_target "$TARGET"; then
        # The prebuilt standard library, with its backtraces, would break the size limits on ARM.
        export RUSTC_BOOTSTRAP=1
        CARGO_TARGET_FLAGS=("${BUILD_STD[@]}")
    else
        use_debian_rust
        local libraries=$DEBIAN_RUST/usr/lib/rustlib/$TARGET/lib
        mkdir -p "$libraries"
        ln -sfn "$MUSL/lib" "$libraries/self-contained"
    fi
    # The name that rustc uses when the sources are not installed.
    [[ ! -d $sources || -v DEBIAN_RUST ]] ||
        flags+=("--remap-path-prefix=$sources=/rustc/$(rustc -vV | sed -n 's/^commit-hash: //p')")
    [[ $1 == x86_64 ]] || flags+=(-Cforce-unwind-tables=no)
    if [[ $1 == armv7 ]]; then
        # Thumb-2 is smaller. Early Cortex-A8 cores can mispredict its branches that span two pages.
        flags+=(-Ctarget-feature=+thumb-mode -Clink-arg=--fix-cortex-a8)
        c_flags=-mthumb
    fi

    variable=${TARGET//-/_}
    CARGO_ENCODED_RUSTFLAGS=$(IFS=$'\x1f' && echo "${flags[*]}")
    export CARGO_ENCODED_RUSTFLAGS "CARGO_TARGET_${variable^^}_LINKER=$linker"
    # The cc crate would add these to ours, with whatever they assume of the CPU.
    unset CFLAGS TARGET_CFLAGS
    export "CC_$variable=clang" "AR_$variable=llvm-ar" CC_SHELL_ESCAPED_FLAGS=1
    export "CFLAGS_$variable=-nostdlibinc -isystem '$MUSL/include'${c_flags:+ $c_flags}"
    CARGO_TARGET_FLAGS+=(--target "$TARGET")
}

use_pinned_rust
