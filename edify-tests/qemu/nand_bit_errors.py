"""A corrected bit is harmless. An uncorrectable read stops an update before it changes anything."""

from harness.device import Device

BOARDS = ["tcc8800", "tcc8800-2.3"]


def run(device: Device) -> None:
    nand, boot = device.nand, device.partitions["boot"]
    device.install_build("A")
    files = device.list_files("system")

    nand.flip_bits(boot, block=1, page=3, count=2)
    output = device.refuse(device.workshop.update_to(device.board, "B"))
    assert "ECC" in output, "the message does not name the cause"
    device.expect_files("system", files)

    device.install_build("A")
    nand.flip_bits(boot, block=1, page=3, count=1)
    device.install_build("B")
    assert nand.bad_blocks(boot) == []
