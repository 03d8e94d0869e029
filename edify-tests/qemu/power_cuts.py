"""A few of the power cuts of `make crash-qemu`."""

from harness import crash
from harness.device import Device

BOARDS = ["tcc8800", "armv7-sd"]


def run(device: Device) -> str:
    return crash.run(device, kills=4, seed=0, cuts_per_install=2 if device.chip else 1)
