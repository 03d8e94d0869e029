# shellcheck shell=bash disable=SC2034
# What the scripts in this folder share: the cache, its locks, and Debian's packages.

set -euo pipefail
shopt -s inherit_errexit

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
CACHE=$(realpath -m "${EDIFY_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/edify-updater}")
ARCHES=(armv7 aarch64 x86_64)
PATH=$PATH:/usr/sbin:/sbin

# shellcheck source=cross/versions.sh
. "$ROOT/cross/versions.sh"

say() { echo "$*" >&2; }

die() {
    say "error: $*"
    exit 1
}

release_name() { sed -n 's/^version = "\(.*\)"/edify-updater-\1/p' "$ROOT/Cargo.toml"; }

# Sets SCRATCH to a folder that is removed when the script ends.
make_scratch_folder() {
    SCRATCH=$(mktemp -d)
    trap 'rm -rf "$SCRATCH"' EXIT
}

# Sets TARGET and DEBIAN_ARCH, the names that Rust and Debian have for a CPU.
select_arch() {
    case $1 in
    armv7) TARGET=armv7-unknown-linux-musleabihf DEBIAN_ARCH=armhf ;;
    aarch64) TARGET=aarch64-unknown-linux-musl DEBIAN_ARCH=arm64 ;;
    x86_64) TARGET=x86_64-unknown-linux-musl DEBIAN_ARCH=amd64 ;;
    *) die "unknown CPU '$1'; choose from: ${ARCHES[*]}" ;;
    esac
}

# locked NAME COMMAND...: runs the command while no other checkout holds NAME.
locked() {
    local name=$1
    shift
    mkdir -p "$CACHE/locks"
    (
        flock --nonblock 9 || {
            say "Waiting for another build to finish with $name"
            flock 9
        }
        "$@" 9>&-
    ) 9>"$CACHE/locks/$name"
}

# cached NAME KEY COMMAND...: has the command fill a folder of the cache, once, and prints its
# path. The path depends on KEY, so a changed recipe never disturbs a checkout with the old one.
cached() {
    local name folder
    name=$1-$(sha1sum <<<"$2" | cut -c1-8)
    folder=$CACHE/$name
    shift 2
    [[ -e $folder/.complete ]] || locked "$name" fill_folder "$folder" "$@" >&2
    echo "$folder"
}

fill_folder() {
    [[ ! -e $1/.complete ]] || return 0
    rm -rf "$1"
    mkdir -p "$1"
    cd "$1"
    "${@:2}"
    touch .complete
}

# install_packages PURPOSE PACKAGE...: installs those that are missing, system-wide.
install_packages() {
    local purpose=$1 package missing=()
    shift
    command -v dpkg-query >/dev/null || die "set-up needs Debian 12; $purpose needs: $*"
    for package; do
        [[ $(dpkg-query -Wf '${db:Status-Status}' "$package" 2>/dev/null) == installed* ]] ||
            missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    local apt=(env DEBIAN_FRONTEND=noninteractive apt-get -qq -o Dpkg::Use-Pty=0 -o DPkg::Lock::Timeout=600)
    ((EUID == 0)) || apt=(sudo "${apt[@]}")
    say "Installing Debian packages for $purpose: ${missing[*]}"
    locked system-packages "${apt[@]}" update >&2
    locked system-packages "${apt[@]}" install -y --no-install-recommends "${missing[@]}" >&2
}

# Runs apt-get or apt-cache on package lists of our own, which cover all three CPUs. That needs
# no root, and leaves the system's list of architectures alone.
private_apt() {
    "$1" -o "Dir::State::lists=$CACHE/apt/lists" -o "Dir::Cache=$CACHE/apt" \
        -o Dir::Cache::pkgcache=packages.bin -o Dir::State::status=/dev/null \
        -o APT::Architectures=amd64,arm64,armhf -o "APT::Sandbox::User=$(id -un)" \
        -o Acquire::Retries=3 -o Acquire::Languages=none "${@:2}"
}

update_private_apt() {
    [[ -z $(find "$CACHE/apt/updated" -mmin -120 2>/dev/null) ]] || return 0
    mkdir -p "$CACHE/apt/lists/partial" "$CACHE/apt/archives/partial"
    private_apt apt-get -qq update --error-on=any
    touch "$CACHE/apt/updated"
}

# dependency_of PACKAGE PREFIX: the dependency whose name starts so, for names that hold a version.
dependency_of() {
    locked apt update_private_apt >&2
    private_apt apt-cache depends "$1" | sed -n "s/^ *Depends: \($2[^:]*\).*/\1/p" | sed -n 1p
}

# unpack_packages PACKAGE[=VERSION]...: unpacks them here, and notes their versions in `versions`.
unpack_packages() {
    local package wanted=()
    locked apt update_private_apt
    for package; do
        if [[ $package == *=* && -z $(private_apt apt-cache show "$package" 2>/dev/null) ]]; then
            say "warning: Debian no longer has $package; taking its current version"
            package=${package%%=*}
        fi
        wanted+=("$package")
    done
    say "Unpacking into $PWD: ${wanted[*]}"
    private_apt apt-get -qq download "${wanted[@]}"
    for package in *.deb; do
        dpkg-deb --extract "$package" .
        dpkg-deb --show "$package" >>versions
        rm "$package"
    done
}
