"""A signed full package and then an incremental on NAND, each followed by install-recovery.sh."""

from harness.device import Device

BOARDS = ["tcc8800", "tcc8800-2.3", "aarch64-nand"]


def run(device: Device) -> None:
    a = device.install_build("A", via="control-block")
    device.install_recovery_image()
    device.expect_image("recovery", a.recovery)

    b = device.install_build("B", via="command-file")
    device.install_recovery_image()
    device.expect_image("recovery", b.recovery)
    assert "already installed" in device.install_recovery_image()
