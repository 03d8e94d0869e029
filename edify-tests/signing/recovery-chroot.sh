#!/bin/bash
# Runs the static recovery as a real process: in a chroot, on loop devices of its own, and in
# namespaces where a reboot ends only the test. Needs root, busybox-static, e2fsprogs and zip.
# Usage: recovery-chroot.sh [DIST_FOLDER] [OTA]
set -euo pipefail

if [[ $$ != 1 ]]; then
    exec unshare --mount --pid --fork --kill-child "$0" "$@"
fi

dist=$(realpath "${1:-dist/x86_64}")
ota=$(realpath "${2:-target/debug/ota}")
work=$(mktemp -d)
root=$work/root
loops=()
checks=0

clean_up() {
    umount --quiet --recursive "$root" || true
    ((${#loops[@]} == 0)) || losetup --detach "${loops[@]}"
    rm -rf --one-file-system "$work"
}
trap clean_up EXIT

check() {
    if ! "$@"; then
        printf 'FAIL at line %s: %s\nRecovery showed:\n%s\n' "${BASH_LINENO[-2]}" "$*" "$shown" >&2
        exit 1
    fi
    checks=$((checks + 1))
}

# recover STATUS TEXT ARGUMENTS...; a reboot shows as the signal SIGHUP.
recover() {
    local wanted=$1 text=$2 status=0
    shift 2
    shown=$(
        unshare --pid --fork chroot "$root" /bin/sh -c \
            '/bin/busybox mount -t proc proc /proc && exec /recovery "$@"' sh "$@" 2>&1
    ) || status=$?
    umount "$root/proc"
    check test "$status" = "$wanted"
    check grep -qF -- "$text" <<<"$shown"
}

# package NAME ENTRY: makes standard input that entry of a signed /cache/NAME.zip.
package() {
    local tree=$work/$1 entries=META-INF/com/google/android
    mkdir -p "$tree/$entries"
    cp "$dist/update-binary" "$tree/$entries"
    cat >"$tree/$entries/$2"
    (cd "$tree" && zip -qr "../$1.zip" .)
    "$ota" sign "$work/$1.zip" --key "$work/key" --output "$root/cache/$1.zip" >/dev/null
}

is_cleared() {
    cmp -s -n 1088 "$root/dev/block/misc" /dev/zero && [[ ! -e $root/cache/recovery/command ]]
}

result_is() {
    [[ $(head -2 "$root/cache/recovery/last_install") == "$1"$'\n'"$2" ]]
}

mkdir "$root"
mount -t tmpfs tmpfs "$root"
mkdir -p "$root"/{bin,cache,data,dev/block,etc,proc,res,system,tmp}
cp "$dist/recovery" "$root"
cp "$(command -v busybox)" "$root/bin"
ln -s busybox "$root/bin/sh"
mknod "$root/dev/null" c 1 3
for name in misc cache data system; do
    truncate -s 32M "$work/$name.img"
    [[ $name == misc ]] || mke2fs -qt ext4 "$work/$name.img"
    loops+=("$(losetup --find --show "$work/$name.img")")
    cp -a "${loops[-1]}" "$root/dev/block/$name"
done
"$ota" keygen "$work/key" --kind legacy >/dev/null
cp "$work/key.keys" "$root/res/keys"

recover 2 "no recovery.fstab" --wipe_data --reboot
check test ! -e "$root/tmp/recovery.log"
printf '%s\n' '/misc emmc /dev/block/misc' '/cache ext4 /dev/block/cache' \
    '/data ext4 /dev/block/data length=-16384' '/system ext4 /dev/block/system' \
    >"$root/etc/recovery.fstab"
recover 2 "is unknown" --wipe-data
recover 0 "Nothing to do."

# Our own updater, asked for by the command file, with /system mounted beforehand.
package real updater-script <<'END'
ui_print("Hello from the script");
mount("ext4", "EMMC", "/dev/block/system", "/system") || abort("busy");
package_extract_file("META-INF/com/google/android/updater-script", "/system/installed");
END
mount "$root/dev/block/system" "$root/system"
mkdir "$root/cache/recovery"
echo --update_package=CACHE:real.zip >"$root/cache/recovery/command"
recover 0 "Hello from the script"
check result_is /cache/real.zip 1
check test -f "$root/system/installed"
check is_cleared

package broken updater-script <<<'abort("E3004: wrong device");'
recover 1 "exited with status 7" --update_package=cache/broken.zip
check result_is /cache/broken.zip 0
check grep -qx "error: 3004" "$root/cache/recovery/last_install"

cp "$work/real.zip" "$root/cache/unsigned.zip"
recover 1 "it is not signed" --update_package=/cache/unsigned.zip
package foreign update-binary <<<"not a program"
recover 1 "not a program for this CPU" --update_package=/cache/foreign.zip
check is_cleared

# Two steps, with real calls of reboot.
package steps updater-script <<'END'
if get_stage("/dev/block/misc") != "2/2" then
  set_stage("/dev/block/misc", "2/2");
  reboot_now("/dev/block/misc", "");
endif;
ui_print("Second step");
END
recover 129 "Installing" --update_package=/cache/steps.zip
mountpoint -q "$root/cache" || mount "$root/dev/block/cache" "$root/cache"
recover 0 "Second step"
check is_cleared

# A shell installer that wants one retry, and then a wipe.
package retry update-binary <<'END'
#!/bin/sh
echo "arguments: $1 $3 $4"
if [ "$4" = retry ]; then echo wipe_cache; else echo retry_update; fi >&"$2"
END
recover 129 "Retry 1 of 4" --update_package=/cache/retry.zip --reboot
check grep -qa -- "--retry_count=1" "$root/dev/block/misc"
recover 0 "Formatting /cache"
check result_is /cache/retry.zip 1
check grep -qx "arguments: 3 /cache/retry.zip retry" "$root/cache/recovery/last_log"
check test ! -e "$root/cache/retry.zip"
check is_cleared

mount "$root/dev/block/data" "$root/data"
touch "$root/data/photo"
recover 0 "Wipe complete." --wipe_data
shown=$(e2fsck -fn "$root/dev/block/data" 2>&1) || check false
mount "$root/dev/block/data" "$root/data"
check test ! -e "$root/data/photo"

# A package on a card that is not mounted yet, and the ways to end. Power-off shows as SIGINT.
umount "$root/data"
mkdir "$root/sdcard"
mount "$root/dev/block/data" "$root/sdcard"
"$ota" sign "$work/real.zip" --key "$work/key" --output "$root/sdcard/update.zip" >/dev/null
umount "$root/sdcard"
sed -i 's|^/data |/sdcard |' "$root/etc/recovery.fstab"
recover 0 "Install complete." --update_package=/sdcard/update.zip
recover 129 "Nothing to do." --reboot
umount "$root/sdcard"
recover 130 "Install complete." --update_package=/sdcard/update.zip --shutdown_after --reboot
check test ! -e "$root/sdcard/update.zip"
echo "recovery in a chroot: $checks checks passed"
