"""The ramdisk that docs/boards.md builds, on a kernel with no yaffs2 and a /dev with no Android."""

import re
import shutil

from harness import host
from harness.device import Device
from harness.guest import guest_files

BOARDS = ["tcc8800"]

PAGE = (host.ROOT / "docs/boards.md").read_text(encoding="utf-8")
BLOCKS: list[str] = re.findall(r"^```\w*\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE)


def documented(words: str) -> str:
    (block,) = (block for block in BLOCKS if words in block)
    return block


def build_ramdisk(device: Device) -> None:
    """The guest finds it in /board/ramdisk."""
    folder = device.folder / "added/board"
    folder.mkdir(parents=True)
    (folder / "dist").symlink_to(host.ROOT / "dist")
    (folder / "default.prop").write_text(
        "".join(f"{n}={v}\n" for n, v in device.properties.items())
    )
    (folder / "recovery.fstab").write_text(documented("userdata").replace("yaffs2", "jffs2"))
    (folder / "init").write_text(documented("#!/bin/busybox"))
    shutil.copy(device.workshop.key().with_suffix(".keys"), folder / "releasekey.keys")
    stock = guest_files(device.board.arch) / "ramdisk.cpio"
    commands = 'cd "$0"; cpio --quiet -i --to-stdout bin/busybox <"$1" >busybox\n'
    commands += documented("ramdisk/sbin/recovery") + documented("ramdisk/init")
    host.run("sh", "-ec", commands, folder, stock)
    device.add_to_ramdisk(folder.parent)


def run(device: Device) -> None:
    build_ramdisk(device)
    package = device.workshop.update_to(device.board, "A")
    device.insert_card(package)
    with device.mounted("sdcard"), device.mounted("cache"):
        device.run(f"cp /sdcard/{package.name} /cache/update.zip && mkdir /cache/recovery")
        device.run("echo --update_package=/cache/update.zip >/cache/recovery/command")
    device.power_off()
    device.has_yaffs2 = False
    device.run(
        "! grep yaffs2 /proc/filesystems && cd /dev && mv mtd/* block/mtd* . && rm -r mtd block"
    )

    outcome = device.attempt("env -i /bin/chroot /board/ramdisk /init")
    assert outcome.rebooted_to == "" and "Install complete." in outcome.output
    assert not device.control_block().command
    device.has_yaffs2 = True
    device.expect_build(device.workshop.build(device.board, "A"))
