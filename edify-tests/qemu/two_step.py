"""A two-step package reboots twice, and finds its stage and its request again each time."""

from harness.device import Device

BOARDS = ["armv7-sd"]


def run(device: Device) -> None:
    device.install_build("A")
    b = device.workshop.build(device.board, "B")

    outcome = device.recover(device.workshop.update_to(device.board, "B", two_step=True))
    block = device.control_block()
    # The bootloader now starts the boot partition, which has to hold the new recovery.
    assert (outcome.rebooted_to, block.command, block.stage) == ("", "", "2/3"), block
    device.expect_image("boot", b.recovery)

    outcome = device.recover()
    assert (outcome.rebooted_to, device.control_block().stage) == ("recovery", "3/3")
    device.expect_image("recovery", b.recovery)

    device.expect_finished(device.recover(), succeeded=True)
    device.expect_build(b)
    assert device.control_block().stage == ""
