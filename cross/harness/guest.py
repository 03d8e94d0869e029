"""One boot of a board under QEMU, driven through its serial port (guest/init)."""

import functools
import re
import select
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

from .board import MIB, Board
from .host import ROOT, Failure, run
from .storage import Disk, Nand

RAM_ADDRESS = 0x40000000
STATUS = re.compile(rb"guest-status (\d+)\r?\n")
REBOOT = re.compile(rb"reboot: Restarting system(?: with command '(.*)')?\r?\n")
CRASH = re.compile(rb"Kernel panic.*\n")


class Rebooted(Exception):
    def __init__(self, target: str, output: str) -> None:
        super().__init__(f"the guest rebooted to {target!r}")
        self.target, self.output = target, output


class PowerCut(Exception):
    """The guest was killed on purpose."""


@functools.cache
def guest_files(arch: str) -> Path:
    return Path(run(ROOT / "cross/guest/build", arch).strip())


def command_line(board: Board, ramdisk: Path, disk: Disk, nand: Nand | None) -> list[str]:
    files = guest_files(board.arch)
    drive = "format=raw,cache=unsafe,discard=unmap,file=" + str(disk.path).replace(",", ",,")
    if board.machine == "cubieboard":
        console = "ttyS0"
        words = ["qemu-system-arm", "-M", "cubieboard", "-global", "cortex-a8-arm-cpu.neon=off"]
        words += ["-dtb", f"{files}/sun4i-a10-cubieboard.dtb", "-drive", f"if=sd,{drive}"]
    else:
        console = "ttyAMA0"
        words = {
            "armv7": ["qemu-system-arm", "-M", "virt,highmem=off", "-cpu", "cortex-a15"],
            "aarch64": ["qemu-system-aarch64", "-M", "virt", "-cpu", "cortex-a53", "-smp", "2"],
        }[board.arch]
        words += ["-drive", f"if=none,id=disk,{drive}"]
        if board.storage == "sd":
            words += ["-device", "sdhci-pci", "-device", "sd-card,drive=disk"]
        else:
            words += ["-device", "virtio-blk-device,drive=disk"]

    # QEMU's cubieboard has at least 512 MiB, so `mem=` sets the real amount.
    ram = nand.ram_size if nand else max(board.memory, 512 * MIB)
    words += ["-m", f"{ram // MIB}M"]
    if nand:
        backend = f"memory-backend-file,id=ram,size={ram},share=on,mem-path=/dev/fd/{nand.ram}"
        words += ["-object", backend, "-M", "memory-backend=ram"]
    boot = f"console={console} mem={board.memory // MIB}M quiet loglevel=1 cryptomgr.notests"
    words += ["-kernel", f"{files}/kernel", "-initrd", str(ramdisk), "-append", boot]
    words += ["-accel", "tcg", "-nic", "none", "-display", "none", "-monitor", "none"]
    return [*words, "-serial", "stdio", "-no-reboot"]


class Guest:
    def __init__(
        self, board: Board, ramdisk: Path, disk: Disk, nand: Nand | None, log: Callable[[str], None]
    ) -> None:
        self.log = log
        self.process = subprocess.Popen(
            ["setpriv", "--pdeathsig", "KILL", *command_line(board, ramdisk, disk, nand)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            bufsize=0,
            pass_fds=[nand.ram] if nand else [],
        )

    def kill(self) -> None:
        with self.process:
            self.process.kill()

    def bytes_written(self) -> int:
        """By QEMU, so nearly all to the disk."""
        counters = Path(f"/proc/{self.process.pid}/io").read_text().split()
        return int(counters[counters.index("wchar:") + 1])

    def send(self, command: str) -> None:
        assert self.process.stdin
        self.process.stdin.write(command.encode() + b"\n")

    def wait(self, seconds: float, cut: Callable[[], bool] | None = None) -> tuple[int, str]:
        """Returns the status and output of the last command, unless `cut` turns true first."""
        assert self.process.stdout
        output, deadline = b"", time.monotonic() + seconds
        try:
            while not (match := STATUS.search(output)):
                if match := REBOOT.search(output):
                    raise Rebooted((match[1] or b"").decode(), decode(output))
                if CRASH.search(output):
                    raise Failure("the guest's kernel panicked")
                if time.monotonic() > deadline:
                    raise Failure(f"the guest did not finish a command in {seconds:.0f} s")
                if cut and cut():
                    raise PowerCut
                if select.select([self.process.stdout], [], [], 0.002 if cut else 1)[0]:
                    if not (chunk := self.process.stdout.read(65536)):
                        raise Failure(f"QEMU exited {self.process.wait()}")
                    logged = output.rfind(b"\n") + 1
                    output += chunk
                    for line in decode(output[logged:]).split("\n")[:-1]:
                        if not line.startswith("guest-status"):
                            self.log(line)
        except BaseException:
            self.kill()
            raise
        return int(match[1]), decode(output[: match.start()])


def decode(output: bytes) -> str:
    return output.decode(errors="backslashreplace").replace("\r\n", "\n")
