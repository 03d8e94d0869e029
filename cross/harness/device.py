"""A board with its storage, across any number of boots: what a scenario works with."""

import base64
import gzip
import hashlib
import shlex
import shutil
import struct
import subprocess
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from . import listing, super_image
from .board import MIB, Board, node
from .builds import Build, Kind, Version, Workshop
from .guest import RAM_ADDRESS, Guest, Rebooted, guest_files
from .host import Failure, device_program, run
from .storage import PAGE, Disk, Nand

Request = Literal["command-file", "control-block", "command-line"]
ADDED_BY_PACK = ("etc/install-recovery.sh ", "recovery-from-boot.p ")


@dataclass(frozen=True)
class Outcome:
    output: str
    status: int | None = None
    rebooted_to: str | None = None


@dataclass(frozen=True)
class ControlBlock:
    command: str
    arguments: str
    stage: str


class Device:
    """It boots when a command first needs it, and again after a reboot or a power cut."""

    def __init__(
        self, board: Board, workshop: Workshop, folder: Path, log: Callable[[str], None]
    ) -> None:
        self.board, self.workshop, self.folder, self.log = board, workshop, folder, log
        self.partitions = board.partitions
        self.properties = dict(board.properties)
        self.patience = 600.0
        self.has_yaffs2 = True  # counts from the next boot
        self.guest: Guest | None = None
        self.disk = Disk(folder / "disk.img", board)
        self.chip = Nand(board) if board.storage == "nand" else None
        if partition := self.partitions.get("super"):
            self.disk.write(partition, super_image.empty(partition.size))
        self.ramdisk = folder / "ramdisk.cpio"
        self.make_ramdisk()

    @property
    def nand(self) -> Nand:
        assert self.chip, f"{self.board.name} has no NAND"
        return self.chip

    def make_ramdisk(self) -> None:
        shutil.copy(guest_files(self.board.arch) / "ramdisk.cpio", self.ramdisk)
        root = self.folder / "ramdisk"
        for name in ("sbin", "etc", "res", "cache", "sdcard"):
            (root / name).mkdir(parents=True)
        for name in ("recovery", "update-binary"):
            shutil.copy(device_program(self.board.arch, name), root / "sbin")
        (root / "sbin/applypatch").symlink_to("update-binary")
        (root / "etc/recovery.fstab").write_text(self.board.fstab())
        shutil.copy(self.workshop.key().with_suffix(".keys"), root / "res/keys")
        self.add_to_ramdisk(root)

    def add_to_ramdisk(self, root: Path) -> None:
        """What the folder holds is there from the next boot."""
        names = "\n".join(str(path.relative_to(root)) for path in sorted(root.rglob("*")))
        cpio = ["cpio", "--quiet", "-o", "-H", "newc", "-R", "0:0"]
        with self.ramdisk.open("ab") as ramdisk:
            ramdisk.write(subprocess.check_output(cpio, input=names.encode(), cwd=root))

    def start_up_commands(self) -> Iterator[str]:
        """Loads the drivers, and lays out /dev as Android's init would."""
        board = self.board
        driver, disk = "virtio_mmio virtio_blk", "/dev/vda"
        if board.machine == "cubieboard" or board.storage == "sd":
            controller = "sunxi-mmc" if board.machine == "cubieboard" else "sdhci-pci"
            driver, disk = f"{controller} mmc_block", "/dev/mmcblk0p"
        yield f"modprobe -a crc32c_generic ext4 {driver} && mkdir -p /dev/block/by-name /dev/mtd"
        yield f"until [ -e {disk}{board.card.number} ]; do usleep 20000; done"
        yield f"cp -a {disk}* /dev/block"
        yield f"ln -s /dev/block/{Path(disk).name}{board.card.number} {node('sdcard')}"
        if self.chip:
            parts = ",".join(f"{p.size}({p.name})" for p in self.partitions.values())
            chip = f"id_bytes=0x20,0xa1,0x00,0x15 chip_address={RAM_ADDRESS + board.memory}"
            yield f"modprobe cmdlinepart 'mtdparts=nand:{parts}'"
            yield f"modprobe nandsim cache_file=/dev/null {chip} {' '.join(self.chip.faults)}"
            yield "modprobe -a mtdblock jffs2" + " yaffs2" * self.has_yaffs2
            yield "mv /dev/mtdblock* /dev/block && mv /dev/mtd[0-9]* /dev/mtd"
            return
        if "super" in self.partitions:
            yield "modprobe dm-mod"
        if board.storage == "loop":
            yield "modprobe loop"
        for name, partition in self.partitions.items():
            path = f"{disk}{partition.number}"
            if board.storage == "loop":
                path, backing = f"/dev/loop{partition.number}", path
                yield f"losetup {path} {backing} && cp -a {path} /dev/block"
            yield f"ln -s /dev/block/{Path(path).name} {node(name)}"

    def boot(self) -> Guest:
        if not self.guest or self.guest.process.returncode is not None:
            self.log(f"--- power on: {self.board.about}")
            self.guest = Guest(self.board, self.ramdisk, self.disk, self.chip, self.log)
            self.guest.wait(self.patience)
            self.run(" && ".join(self.start_up_commands()), quiet=True)
        return self.guest

    def power_off(self) -> None:
        """Without warning: what the guest has not written out is lost."""
        if self.guest:
            self.guest.kill()

    def close(self) -> None:
        self.power_off()
        if self.chip:
            self.chip.close()

    def attempt(
        self, command: str, *, quiet: bool = False, cut: Callable[[], bool] | None = None
    ) -> Outcome:
        guest = self.boot()
        if not quiet:
            self.log(f"# {command}")
        guest.log = (lambda _: None) if quiet else self.log
        guest.send(command)
        try:
            status, output = guest.wait(self.patience, cut)
        except Rebooted as reboot:
            return Outcome(reboot.output, rebooted_to=reboot.target)
        return Outcome(output, status)

    def run(self, command: str, *, quiet: bool = False) -> str:
        """Returns the output of a shell command that must succeed."""
        outcome = self.attempt(command, quiet=quiet)
        if outcome.status != 0:
            raise Failure(f"`{command}` exited {outcome.status}:\n{outcome.output[-2000:]}")
        return outcome.output

    def write_file(self, path: str, data: bytes) -> None:
        """For small files: they travel on the serial line."""
        text = base64.b64encode(gzip.compress(data)).decode()
        self.run(f"echo {text} | base64 -d | gunzip >{path}", quiet=True)

    def insert_card(self, package: Path) -> None:
        """Replaces the contents of /sdcard, which is left unmounted."""
        if self.guest and self.guest.process.returncode is None:
            self.run("! grep -q ' /sdcard ' /proc/mounts || umount /sdcard", quiet=True)
        card = self.folder / "card"
        card.mkdir()
        run("cp", "--sparse=auto", package, card)
        self.disk.format(self.board.card, "-O^has_journal", "-N64", "-d", card)
        shutil.rmtree(card)

    def block_node(self, name: str) -> str:
        if self.chip and name != "sdcard":
            return f"/dev/block/mtdblock{self.partitions[name].number - 1}"
        return node(name)

    @contextmanager
    def mounted(self, name: str) -> Iterator[str]:
        partition = self.board.card if name == "sdcard" else self.partitions[name]
        point = partition.mount_point
        mount = f"mkdir -p {point} && mount -t {partition.fs} {self.block_node(name)} {point}"
        self.run(f"grep -q ' {point} ' /proc/mounts || {{ {mount}; }}", quiet=True)
        yield point
        self.run(f"umount {point}", quiet=True)

    def launch(self, command: str, cut: Callable[[], bool] | None = None) -> Outcome:
        """Runs one of our programs with the board's properties and system calls."""
        if self.board.gingerbread:
            self.write_file("/dev/__properties__", flat_property_area(self.properties))
            command = (
                "exec 9</dev/__properties__; rm /dev/__properties__; "
                f"ANDROID_PROPERTY_WORKSPACE=9,32768 guest-tool old-kernel {command}"
            )
        else:
            text = "".join(f"{name}={value}\n" for name, value in self.properties.items())
            self.write_file("/default.prop", text.encode())
        return self.attempt(command, cut=cut)

    def request(self, package: Path, via: Request = "command-file") -> str:
        """Asks for an install as the running system would. Returns the command that starts it."""
        self.insert_card(package)
        argument = shlex.quote(f"--update_package=/sdcard/{package.name}")
        if via == "command-line":
            return f"recovery {argument}"
        if via == "command-file":
            with self.mounted("cache"):
                self.run(f"mkdir -p /cache/recovery && echo {argument} >/cache/recovery/command")
        else:
            block = b"boot-recovery".ljust(64, b"\0") + f"recovery\n{argument}\n".encode()
            self.write_file("/tmp/misc", block.ljust(PAGE, b"\0"))
            misc = node("misc")
            if self.chip:
                misc = f"/dev/mtd/mtd{self.partitions['misc'].number - 1} seek=1"
            self.run(f"dd if=/tmp/misc bs={PAGE} conv=notrunc of={misc} && sync", quiet=True)
        return "recovery"

    def recover(self, package: Path | None = None, via: Request = "command-file") -> Outcome:
        """Starts recovery, after requesting the package if there is one."""
        return self.launch(self.request(package, via) if package else "recovery")

    def install(self, package: Path, via: Request = "command-file") -> str:
        """Installs through recovery, which must succeed. Returns what it printed."""
        outcome = self.recover(package, via)
        self.expect_finished(outcome, succeeded=True)
        return outcome.output

    def install_build(
        self, version: Version, kind: Kind = "file", via: Request = "command-file"
    ) -> Build:
        """Installs A in full, or B as an incremental, and checks the result."""
        self.install(self.workshop.update_to(self.board, version, kind), via)
        build = self.workshop.build(self.board, version, kind)
        self.expect_build(build)
        return build

    def refuse(self, package: Path) -> str:
        """The same for an install that must fail."""
        outcome = self.recover(package)
        self.expect_finished(outcome, succeeded=False)
        return outcome.output

    def update(self, package: Path) -> None:
        """Runs update-binary by itself, which must succeed."""
        self.insert_card(package)
        with self.mounted("sdcard"), self.mounted("cache"):
            outcome = self.launch(f"update-binary 3 1 /sdcard/{package.name}")
            assert outcome.status == 0, f"update-binary exited {outcome.status}"

    def install_recovery_image(self) -> str:
        """Runs install-recovery.sh, as the installed system does when it boots."""
        self.write_file("/sbin/log", b'#!/bin/sh\nshift 2\necho "$@"\n')
        self.run("chmod +x /sbin/log", quiet=True)
        with self.mounted("system"), self.mounted("cache"):
            outcome = self.launch("sh /system/etc/install-recovery.sh")
        assert outcome.status == 0, f"install-recovery.sh exited {outcome.status}"
        return outcome.output

    def read(self, name: str, size: int, offset: int = 0) -> bytes:
        """Reads a partition, real or logical, behind the guest's back."""
        if name in self.partitions:
            return (self.chip or self.disk).read(self.partitions[name], size, offset)
        runs = self.logical_partitions()[name]
        return b"".join(self.read("super", n, at) for at, n in runs)[offset : offset + size]

    def logical_partitions(self) -> dict[str, list[tuple[int, int]]]:
        return super_image.extents(self.read("super", MIB))

    def control_block(self) -> ControlBlock:
        block = self.read("misc", 1088, PAGE if self.chip else 0).replace(b"\xff", b"\0")
        fields = (block[:32], block[64:832], block[832:864])
        return ControlBlock(*(field.partition(b"\0")[0].decode() for field in fields))

    def list_files(self, name: str) -> list[str]:
        with self.mounted(name) as point:
            return listing.parse(self.run(f"cd {point} && {{ {listing.COMMAND}; }}", quiet=True))

    def expect_finished(self, outcome: Outcome, *, succeeded: bool) -> None:
        assert outcome.status == (0 if succeeded else 1), f"recovery exited {outcome.status}"
        assert not self.control_block().command, "the control block still asks for recovery"
        with self.mounted("cache"):
            result = self.run("cd /cache/recovery && [ ! -e command ] && sed -n 2p last_install")
        assert result == f"{succeeded:d}\n", f"last_install records {result!r}"

    def expect_hash(self, name: str, size: int, sha1: str) -> None:
        actual = hashlib.sha1(self.read(name, size)).hexdigest()
        assert actual == sha1, f"the first {size} bytes of {name} hash to {actual}, not {sha1}"

    def expect_image(self, name: str, image: bytes) -> None:
        self.expect_hash(name, len(image), hashlib.sha1(image).hexdigest())

    def expect_files(self, name: str, lines: Iterable[str], *, but: tuple[str, ...] = ()) -> None:
        actual = [line for line in self.list_files(name) if not line.startswith(but)]
        listing.compare(name, lines, actual)
        if not self.chip:
            self.disk.check_ext4(self.partitions[name])

    def expect_build(self, build: Build) -> None:
        """Checks boot and system. From here on, recovery has the properties of that build."""
        self.expect_image("boot", build.boot)
        if build.system_image:
            self.expect_image("system", build.system_image)
        else:
            self.expect_files("system", build.listing, but=ADDED_BY_PACK)
        self.properties["ro.build.fingerprint"] = build.fingerprint

    def adopt_fingerprint(self, package: Path) -> None:
        """Gives recovery the fingerprint of the build that a package installs, if it names one."""
        metadata = zipfile.Path(package, "META-INF/com/android/metadata")
        for line in metadata.read_text(errors="replace").splitlines() if metadata.exists() else []:
            if line.startswith("post-build="):
                self.properties["ro.build.fingerprint"] = line.partition("=")[2].split("|")[0]


def flat_property_area(properties: dict[str, str]) -> bytes:
    index, records = b"", b""
    for name, value in properties.items():
        index += struct.pack("<I", len(name) << 24 | 1024 + len(records))
        records += struct.pack("<32sI92s", name.encode(), len(value) << 24, value.encode())
    header = struct.pack("<4I16x", len(properties), 0, 0x504F5250, 0x45434F76)
    return ((header + index).ljust(1024, b"\0") + records).ljust(32768, b"\0")
