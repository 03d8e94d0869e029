"""Packages from Google's release tools, checked against the listings and hashes beside them."""

from functools import partial
from pathlib import Path

from . import board
from .device import Device
from .runner import Test

UPDATES = {"A": "full-A.zip", "B": "A-to-B.zip"}


def rows(path: Path) -> list[list[str]]:
    return [line.split() for line in path.read_text().splitlines()]


def install_on_nand(folder: Path, device: Device) -> None:
    """images.txt has lines such as `SHA1 34816 boot-A`."""
    images = {name: (int(size), sha1) for sha1, size, name in rows(folder / "images.txt")}
    for version, name in UPDATES.items():
        device.install(device.workshop.refit(device.board, folder / name))
        lines = (folder / f"system-{version}.txt").read_text(encoding="utf-8").splitlines()
        device.expect_files("system", [line.strip() for line in lines])
        device.expect_hash("boot", *images[f"boot-{version}"])
        device.install_recovery_image()
        device.expect_hash("recovery", *images[f"recovery-{version}"])


def install_on_super(folder: Path, device: Device) -> None:
    """images.txt has lines such as `SHA1 A boot:34816` and `SHA1 A system@2,0,1634`."""
    for version, name in UPDATES.items():
        package = device.workshop.refit(device.board, folder / name)
        device.install(package)
        hashes = [(sha1, what) for sha1, v, what in rows(folder / "images.txt") if v == version]
        assert hashes, f"images.txt says nothing of build {version}"
        for sha1, what in hashes:
            if ":" in what:
                partition, size = what.split(":")
                device.expect_hash(partition, int(size), sha1)
            else:
                partition, blocks = what.split("@2,0,")
                device.expect_hash(partition, int(blocks) * 4096, sha1)
        device.adopt_fingerprint(package)


def tests(mtd: Path, dynamic: Path) -> list[Test]:
    nand = [board.load(name) for name in ("tcc8800", "tcc8800-2.3")]
    return [
        *(Test("mtd-samples", each, partial(install_on_nand, mtd)) for each in nand),
        Test("dynamic-samples", board.load("aarch64-super"), partial(install_on_super, dynamic)),
    ]
