"""Without Android, as docs/boards.md has it: devtmpfs's own nodes, and a reboot at the end."""

from harness.device import Device

BOARDS = ["aarch64-nand"]


def run(device: Device) -> None:
    device.request(device.workshop.update_to(device.board, "A"))
    device.run("cd /dev && mv mtd/* block/* . && rmdir mtd block && ln -s . block")

    outcome = device.launch("recovery --reboot")
    assert outcome.rebooted_to == "" and "Install complete." in outcome.output
    assert not device.control_block().command
    device.expect_build(device.workshop.build(device.board, "A"))
