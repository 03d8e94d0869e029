"""Functions that a package brings as executables: the example, data arguments and durability."""

from pathlib import Path

from harness.device import Device

BOARDS = ["aarch64-loop"]

EXAMPLE = Path(__file__).parents[2] / "examples/vendor-function"
FUNCTIONS = "META-INF/com/google/android/functions/"
CHECK = FUNCTIONS + "acme.verify_modem"
JOIN = b'#!/sbin/sh\nprintf "%s+%s\\n\\n" "$1" "$(cat "$2")"\n'
USE_JOIN = 'assert(join("two words", package_extract_file("data")) == "two words+blob\\n");'
RESTART = b"#!/sbin/sh\n/bin/reboot -n -f\n"
USE_RESTART = 'symlink("target", "/cache/link"); restart();'


def run(device: Device) -> None:
    make, modem = device.workshop.from_script, "/dev/block/by-name/modem"
    script = (EXAMPLE / "META-INF/com/google/android/updater-script").read_text()
    package = make(device.board, script, {CHECK: (EXAMPLE / CHECK).read_bytes()})

    device.write_file(modem, b"\0MODEM_VERSION=1.9\0")
    assert "has modem firmware 1.9; this package needs one of: 2.1 2.2" in device.refuse(package)
    device.write_file(modem, b"\0MODEM_VERSION=2.2\0")
    assert "The modem firmware fits this build." in device.install(package)

    device.install(make(device.board, USE_JOIN, {FUNCTIONS + "join": JOIN, "data": b"blob"}))
    device.run("test ! -e /tmp/edify-function")

    # Such a function may switch boot chains, so nothing that came before may still be in memory.
    outcome = device.recover(make(device.board, USE_RESTART, {FUNCTIONS + "restart": RESTART}))
    assert outcome.rebooted_to == ""
    with device.mounted("cache"):
        device.run("test -L /cache/link")
