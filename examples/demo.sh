#!/bin/bash
# Packs, signs, checks and installs two versions of a tiny system on a virtual device.
# Usage: demo.sh OTA [NEW_FOLDER]
set -euo pipefail

program=$(realpath "$(command -v "${1:?usage: demo.sh OTA [NEW_FOLDER]}")")
checkout=$(realpath "$(dirname "$0")/..")
work=${2:-$checkout/target/demo}

ota() {
    printf '\n$ ota %s\n' "$*"
    "$program" "$@"
}

if [[ $# -lt 2 ]]; then
    rm -rf "$work"
    mkdir -p "$checkout/target"
fi
mkdir "$work"
cd "$work"
cp -R "$checkout/examples/demo/." .

# The virtual device runs the script itself, so the demo needs no cross compiler.
if [[ -f $checkout/dist/armv7/update-binary ]]; then
    cp "$checkout/dist/armv7/update-binary" .
else
    echo 'placeholder' >update-binary
    echo 'No updater for a real device is built (make dist), so the packages get a placeholder.'
fi
board=(--partition /dev/block/mmcblk0p2 --product demo-board --fs-config fs_config -b update-binary)

ota keygen key
ota pack "${board[@]}" v1 unsigned.zip
ota sign unsigned.zip -k key -o full.zip
ota verify full.zip --cert key.x509.pem
ota check full.zip
ota install full.zip --device device --create

ota pack "${board[@]}" -k key -i v1 v2 incremental.zip
ota check incremental.zip
ota install incremental.zip --device device
ota files --device device system

diff -r -x lost+found v2 device/system
printf '\nThe device in %s now holds version 2.\n' "$work/device"
