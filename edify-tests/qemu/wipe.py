"""With discards switched off, a wipe still zeroes the first block, and leaves the rest."""

from harness.device import Device

BOARDS = ["armv7-loop"]

SCRIPT = 'assert(wipe_block_device("/dev/block/by-name/boot", 8192));'


def run(device: Device) -> None:
    device.disk.write(device.partitions["boot"], b"x" * 8192)
    device.properties["ro.edify.no_discard"] = "1"
    device.update(device.workshop.from_script(device.board, SCRIPT))
    device.expect_image("boot", bytes(4096) + b"x" * 4096)
