"""File-based and block packages, full and incremental. The kernel mounts the ext4 that we made."""

from harness.device import Device

BOARDS = ["armv7-sd", "armv7-sd-2.3", "aarch64-sd", "armv7-loop", "aarch64-loop"]


def run(device: Device) -> None:
    device.install_build("A", "file", via="control-block")
    b = device.install_build("B", "file", via="command-line")
    device.install_recovery_image()
    device.expect_image("recovery", b.recovery)

    device.install_build("A", "block")
    device.install_build("B", "block")
