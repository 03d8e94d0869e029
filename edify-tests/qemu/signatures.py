"""Recovery refuses unsigned, altered and wrongly signed packages before anything in them runs."""

from harness.device import Device

BOARDS = ["tcc8800-2.3", "aarch64-sd"]


def run(device: Device) -> None:
    good = device.workshop.from_script(device.board, 'ui_print("the script ran");')
    altered = good.with_name("altered.zip")
    data = bytearray(good.read_bytes())
    data[10] ^= 1  # the time of the first entry, which nothing but the signature covers
    altered.write_bytes(data)
    stranger = device.workshop.refit(device.board, good, key="stranger")

    for package in (good.with_name("unsigned.zip"), altered, stranger):
        output = device.refuse(package)
        assert "the script ran" not in output
        assert "sign" in output.rpartition("Install failed")[2], "the reason is missing"
    assert "the script ran" in device.install(good)
