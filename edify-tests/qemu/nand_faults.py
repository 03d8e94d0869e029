"""The same updates on a chip with factory-bad blocks and blocks that fail while being written."""

from harness.device import Device

BOARDS = ["tcc8800", "tcc8800-2.3"]


def run(device: Device) -> None:
    nand, partitions = device.nand, device.partitions
    boot, recovery = partitions["boot"], partitions["recovery"]
    nand.mark_bad(boot, 0, 2)
    nand.mark_bad(recovery, 1)
    nand.mark_bad(partitions["misc"], 0)
    nand.mark_bad(partitions["system"], 0, 5)
    nand.fail_writes(boot, block=3, page=7)
    nand.fail_reads(boot, block=5, page=9)
    nand.fail_erases(recovery, block=0)  # where the header would go

    device.install_build("A")
    assert nand.bad_blocks(boot) == [0, 2, 3, 5], nand.bad_blocks(boot)
    b = device.install_build("B")
    device.install_recovery_image()
    device.expect_image("recovery", b.recovery)
    assert nand.bad_blocks(recovery) == [0, 1], nand.bad_blocks(recovery)
