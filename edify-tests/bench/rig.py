"""A chroot with a system and a cache partition on loop devices, and timed runs in it."""

import contextlib
import filecmp
import hashlib
import os
import re
import select
import shutil
import stat
import subprocess
import tempfile
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from workloads import CACHE_BYTES, PARTITION, Workload, make_ext4, run

SYNC_CALLS = "fsync,fdatasync,sync,syncfs"
SLOW_SYNC_MICROSECONDS = 10_000
MEMORY_CAP = 48 << 20
POLL_SECONDS = 0.01


@dataclass
class Result:
    seconds: float
    cpu_seconds: float = 0
    private_bytes: int = 0
    flash_bytes: int = 0
    cache_bytes: int = 0
    # With the kernel's own threads, such as those of the loop devices.
    machine_seconds: float = 0


@dataclass(frozen=True)
class Conditions:
    slow_syncs: bool
    capped: bool


def strace(log: Path, *, slow: bool) -> list[str]:
    command = ["strace", "-f", "-qq", "--seccomp-bpf", "-o", str(log), f"--trace={SYNC_CALLS}"]
    return command + [f"--inject={SYNC_CALLS}:delay_exit={SLOW_SYNC_MICROSECONDS}"] * slow


def bytes_written(loop: Path) -> int:
    return 512 * int(Path("/sys/block", loop.name, "stat").read_text().split()[6])


def machine_seconds() -> float:
    user, nice, system, _, _, hard, soft = map(int, Path("/proc/stat").read_text().split()[1:8])
    return (user + nice + system + hard + soft) / os.sysconf("SC_CLK_TCK")


def private_bytes(pid: int) -> int:
    """Of the updater, which is that process or, under strace, its child."""
    with contextlib.suppress(OSError):
        status = Path(f"/proc/{pid}/status").read_text()
        if found := re.search(r"Name:\tupdate-binary\n.*RssAnon:\s*(\d+)", status, re.DOTALL):
            return 1024 * int(found[1])
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
        return max((private_bytes(int(child)) for child in children), default=0)
    return 0


def sha1_of(path: Path) -> bytes:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha1").digest()


def modes(tree: Path) -> dict[Path, int]:
    paths = (path for path in tree.rglob("*") if path.name != "lost+found")
    return {path.relative_to(tree): path.lstat().st_mode for path in paths}


@contextlib.contextmanager
def mounted(point: Path, *arguments: str | Path) -> Iterator[Path]:
    point.mkdir(exist_ok=True)
    run("mount", *arguments, point)
    try:
        yield point
    finally:
        run("umount", point)


class Rig:
    def __init__(self, workload: Workload, updater: Path, conditions: Conditions) -> None:
        self.workload, self.conditions = workload, conditions
        with contextlib.ExitStack() as stack:
            scratch = tempfile.TemporaryDirectory(prefix="run-", dir=workload.package.parent)
            self.folder = Path(stack.enter_context(scratch))
            self.root = self.folder / "root"
            for name in ("tmp", "dev/block", "system"):
                (self.root / name).mkdir(parents=True)
            shutil.copy(updater, self.root / "tmp/update-binary")
            (self.root / "package.zip").hardlink_to(workload.package)
            self.flash = self.attach(stack, PARTITION, workload.partition_bytes)
            self.cache = self.attach(stack, "/dev/block/cache", CACHE_BYTES)
            stack.enter_context(mounted(self.root / "proc", "-t", "proc", "-o", "ro", "proc"))
            self.close = stack.pop_all().close

    def attach(self, stack: contextlib.ExitStack, node: str, size: int) -> Path:
        backing = self.folder / Path(node).name
        # Written out now, or the first run would pay for allocating it.
        run("dd", "if=/dev/zero", f"of={backing}", "bs=1M", f"count={size >> 20}", "conv=fsync")
        loop = Path(run("losetup", "--find", "--show", backing).strip())
        stack.callback(run, "losetup", "--detach", loop)
        os.mknod(self.root / node.lstrip("/"), stat.S_IFBLK | 0o600, loop.stat().st_rdev)
        return loop

    def reset(self) -> None:
        """The partition holds the old state, or none of the result, and nothing of it is cached."""
        source, count = self.workload.before or "/dev/zero", self.workload.partition_bytes >> 20
        run("dd", f"if={source}", f"of={self.flash}", "bs=1M", f"count={count}", "conv=fsync")
        run("blockdev", "--flushbufs", self.flash)
        run("dd", f"if={self.workload.package}", "of=/dev/null", "bs=1M")

    def time(
        self, command: Sequence[str | Path], *, traced: bool = False, inherited: Sequence[int] = ()
    ) -> Result:
        slow, log = self.conditions.slow_syncs, self.folder / "log"
        if traced or slow:
            command = [*strace(self.folder / "syncs", slow=slow), *command]
        before = bytes_written(self.flash), bytes_written(self.cache)
        with log.open("wb") as output:
            start, busy_before, peak = time.monotonic(), machine_seconds(), 0
            child = subprocess.Popen(command, stdout=output, stderr=output, pass_fds=inherited)
        with child, open(os.pidfd_open(child.pid), "rb", buffering=0) as ending:
            while not select.select([ending], [], [], POLL_SECONDS)[0]:
                peak = max(peak, private_bytes(child.pid))
            seconds, used = time.monotonic() - start, os.times()
            busy = machine_seconds() - busy_before
            status = child.wait()
        if status:
            said = log.read_text(errors="replace")[-2000:]
            raise SystemExit(f"{said}\n{' '.join(map(str, command))}: exit status {status}")
        cpu = sum(os.times()[2:4]) - sum(used[2:4])
        flash, cache = bytes_written(self.flash) - before[0], bytes_written(self.cache) - before[1]
        return Result(seconds, cpu, peak, flash, cache, busy)

    def install(self, settings: Sequence[str] = (), *, traced: bool = False) -> Result:
        self.reset()
        make_ext4(self.cache, CACHE_BYTES)
        cap = ["prlimit", f"--data={MEMORY_CAP}"] * self.conditions.capped
        with mounted(self.root / "cache", self.cache) as cache, open(os.devnull, "wb") as pipe:
            (cache / "recovery").mkdir()
            run("sync", "--file-system", cache)
            updater = ["/tmp/update-binary", "3", str(pipe.fileno()), "/package.zip"]
            command = ["env", *settings, *cap, "chroot", str(self.root), *updater]
            try:
                result = self.time(command, traced=traced, inherited=[pipe.fileno()])
            finally:
                if (self.root / "system").is_mount():
                    run("umount", self.root / "system")
        self.check()
        return result

    def count_syncs(self, settings: Sequence[str] = ()) -> int:
        """In a run of its own, since tracing costs time."""
        if not self.conditions.slow_syncs:
            self.install(settings, traced=True)
        return len(re.findall(r"^\d+ +\w+\(", (self.folder / "syncs").read_text(), re.MULTILINE))

    def check(self) -> None:
        after = self.workload.after
        if after.is_dir():
            with mounted(self.folder / "view", "-o", "ro", self.flash) as view:
                wanted = modes(after)
                files = [path for path, mode in wanted.items() if stat.S_ISREG(mode)]
                right = modes(view) == wanted and all(
                    filecmp.cmp(view / path, after / path, shallow=False) for path in files
                )
                filecmp.clear_cache()
        else:
            right = sha1_of(self.flash) == sha1_of(after)
        if not right:
            raise SystemExit(f"workload {self.workload.name}: the partition differs from {after}")
