#!/usr/bin/env python3
"""Runs a static update-binary, in an empty chroot, on input at and past its limits.

`refusals` checks that each input past a limit is refused by name within 64 MiB of address space.
`growth` measures time and memory at the usual size and at ten times that.
"""

import argparse
import hashlib
import lzma
import os
import resource
import shutil
import struct
import subprocess
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from statistics import mean

MIB = 1 << 20
BLOCK = 4096
MEMORY_CAP = 64 * MIB
SCRIPT = "META-INF/com/google/android/updater-script"
OLD = b"old content"
OLD_HASH = hashlib.sha1(OLD).hexdigest()
ZEROS_HASH = hashlib.sha1(bytes(BLOCK)).hexdigest()


@dataclass
class Input:
    """A package, and the files of the machine that it runs on."""

    script: str
    entries: dict[str, bytes] = field(default_factory=dict)
    files: dict[str, bytes] = field(default_factory=dict)
    disk_blocks: int = 16
    location: str = "/package.zip"
    alter_zip: Callable[[bytes], bytes] = bytes


@dataclass
class Run:
    """What one run of the updater showed and took."""

    status: int
    screen: str
    seconds: float
    mebibytes: float


def lay_out(root: Path, updater: Path, given: Input) -> None:
    """Fills the chroot."""
    shutil.copy(updater, root / "update-binary")
    (root / "cache").mkdir()
    with (root / "disk").open("wb") as disk:
        disk.truncate(given.disk_blocks * BLOCK)
    for name, content in given.files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(content)
    package = root / "package.zip"
    with zipfile.ZipFile(package, "w") as archive:
        for name, content in {SCRIPT: given.script.encode(), **given.entries}.items():
            method = zipfile.ZIP_DEFLATED if len(content) > BLOCK else zipfile.ZIP_STORED
            archive.writestr(name, content, method, compresslevel=1)
    package.write_bytes(given.alter_zip(package.read_bytes()))


def cpu_seconds_of_children() -> float:
    """Finer than the hundredths that `time` gives."""
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def run(updater: Path, given: Input, cap: int | None) -> Run:
    """The time is CPU time, which a busy machine disturbs least."""
    with tempfile.TemporaryDirectory() as folder:
        root, usage = Path(folder, "root"), Path(folder, "usage")
        root.mkdir()
        lay_out(root, updater, given)
        command = ["time", "--quiet", "--format=%M", f"--output={usage}"]
        command += ["prlimit", "--core=0", *([f"--as={cap}"] if cap else [])]
        command += ["unshare", f"--root={root}", *(["--map-root-user"] if os.geteuid() else [])]
        command += ["/update-binary", "3", "1", given.location]
        before = cpu_seconds_of_children()
        done = subprocess.run(command, capture_output=True, timeout=600, check=False)
        seconds, kibibytes = cpu_seconds_of_children() - before, int(usage.read_text())
    screen = (done.stdout or done.stderr).decode(errors="replace")
    return Run(done.returncode, screen, seconds, kibibytes / 1024)


def statements(size: int) -> str:
    """A script of about `size` bytes, with lines as long as a generator's, that changes nothing."""
    line = f'sha1_check("/system/lib/libsample.so", "{OLD_HASH}") || concat("a", 1000, 0644);\n'
    return line * (size // len(line))


def block_update(version: int, commands: str, new: str = "new", data: bytes = b"") -> Input:
    """A package that runs a transfer list on /disk."""
    header = f"{version}\n1\n" + ("0\n0\n" if version > 1 else "")
    script = f'block_image_update("/disk", package_extract_file("list"), "{new}", "patch");'
    return Input(script, {"list": (header + commands).encode(), new: data, "patch": b""})


def file_patch(patch: bytes, source: bytes = OLD) -> Input:
    """A package that patches /file."""
    hashes = f"{ZEROS_HASH}, 10, {hashlib.sha1(source).hexdigest()}"
    script = f'apply_patch("/file", "-", {hashes}, package_extract_file("p")) || abort("no");'
    return Input(script, {"p": patch}, {"file": source})


def empty_entries(count: int, name_size: int = 40) -> dict[str, bytes]:
    """Entries under `d/`, a hundred to a folder."""
    return {f"d/{index // 100}/{index}".ljust(name_size, "x"): b"" for index in range(count)}


def claim_script_size(package: bytes) -> bytes:
    """Makes the directory say that the script has 15 MiB."""
    at = package.index(b"PK\x01\x02") + 24
    return package[:at] + struct.pack("<I", 15 * MIB) + package[at + 4 :]


def understate_entry_count(package: bytes) -> bytes:
    """Makes the zip64 end record promise few entries."""
    at = package.rindex(b"PK\x06\x06") + 24
    return package[:at] + struct.pack("<QQ", 1, 1) + package[at + 16 :]


def xz_with_huge_dictionary() -> bytes:
    """An xz stream whose block header asks for 1.5 GiB."""
    stream = bytearray(lzma.compress(bytes(BLOCK), check=lzma.CHECK_CRC32))
    stream[16] = 37
    stream[20:24] = struct.pack("<I", zlib.crc32(stream[12:20]))
    return bytes(stream)


def past_the_limits() -> Iterator[tuple[str, int, str, Input]]:
    """Each case's name, exit status, words on the screen and input."""
    deep = "(" * 1025 + "a" + ")" * 1025
    yield "script size", 5, "limit is 16777216", Input(" " * 16 * MIB + "a")
    yield "claimed entry size", 5, "cannot hold", Input("a", alter_zip=claim_script_size)
    yield "nesting", 6, "1024", Input(deep)
    yield "nesting, 16 MiB of it", 6, "1024", Input("(" * 16 * MIB)
    yield "nesting after 16 MB", 6, "1024", Input("a;" * 8_000_000 + deep)
    yield "script memory", 6, "too long", Input("a;" * 8_000_000)
    yield "error after 16 MiB of lines", 6, "unexpected", Input("\n" * (16 * MIB - 1) + "%")

    many = empty_entries(250_000)
    yield "entries", 3, "limit is 250000", Input("a", many)
    yield (
        "entries, uncounted",
        3,
        "limit is 250000",
        Input("a", many, alter_zip=understate_entry_count),
    )
    yield "entry names", 3, "exceed 25165824", Input("a", empty_entries(200_000, 130))
    block_map = b"/disk\n1 1\n99999999999\n" + b"0 1\n" * (4 * MIB - 8)
    yield "block map size", 3, "16777216", Input("a", {}, {"map": block_map * 2}, location="@/map")
    yield "block map ranges", 3, "limit", Input("a", {}, {"map": block_map}, location="@/map")

    yield "list size", 7, "limit is 33554432", block_update(4, "\n" * 32 * MIB)
    yield "commands", 7, "limit is 500000", block_update(4, "zero 2,0,1\n" * 500_001)
    move = f"move {ZEROS_HASH} 2,0,1 1 2,1,2\n"
    yield "commands, all moves", 7, "limit is 500000", block_update(4, move * 500_001)
    singles = "".join(f"zero 2,{block},{block + 1}\n" for block in range(2000))
    yield "list pieces", 7, "pieces", block_update(2, "stash 0 2,0,2000\n" * 2000 + singles)
    yield "ranges", 7, "limit", block_update(4, "zero 16000000" + ",0,1" * 8_000_000)
    yield "block number", 7, "2147483648", block_update(4, "zero 2,0,2147483648")
    yield "xz dictionary", 7, "mem", block_update(4, "new 2,0,1", "n.xz", xz_with_huge_dictionary())
    yield "brotli window", 7, "n.br", block_update(4, "new 2,0,1", "n.br", b"\x11\x1e" + bytes(9))

    yield (
        "bsdiff output",
        7,
        "4294967296",
        file_patch(b"BSDIFF40" + struct.pack("<3Q", 0, 0, 1 << 50)),
    )
    yield "bsdiff streams", 7, "claim", file_patch(b"BSDIFF40" + struct.pack("<3Q", 1 << 50, 0, 1))
    yield "imgdiff chunks", 7, "ends early", file_patch(b"IMGDIFF2\xff\xff\xff\x7f")
    chunk = struct.pack("<2I5Q5i", 1, 2, 0, len(OLD), 0, 1 << 40, 1, 6, 8, -15, 8, 0)
    yield "imgdiff inflated size", 7, "limit of 1073741824", file_patch(b"IMGDIFF2" + chunk)
    prelinked = bytes(32 * MIB) + b"RETOUCH " + bytes(8) + b"PRE "
    yield "prelinked library", 7, "limit is 33554432", file_patch(b"BSDIFF40", prelinked)

    large = b"#" * (16 * MIB + 1)
    yield "property file", 7, "16777216", Input('file_getprop("/p", "a");', {}, {"p": large})
    area = {"dev/__properties__": bytes(8) + b"PROP" + large}
    yield "property area", 7, "limit is 16777216", Input('getprop("a");', {}, area)
    op_list = 'update_dynamic_partitions(package_extract_file("ops"));'
    yield "op list", 7, "limit is 1048576", Input(op_list, {"ops": large})


def refusals(updater: Path) -> bool:
    """Prints a line for each case, and tells whether all were refused properly."""
    failed = passed = 0
    for name, status, words, given in past_the_limits():
        result = run(updater, given, MEMORY_CAP)
        print(f"{name:28} {result.seconds:5.2f} s {result.mebibytes:5.1f} MiB", flush=True)
        if result.status == status and words in result.screen:
            passed += 1
        else:
            failed += 1
            print(f'  FAILED: expected status {status} and "{words}", got {result.status}:')
            print(f"  {result.screen[-400:]}")
    print(f"{passed} passed, {failed} failed")
    return failed == 0


def moves(count: int) -> Input:
    """Each command overwrites the source of the one before, and must be saved or waited for."""
    lines = (f"move {ZEROS_HASH} 2,{at},{at + 1} 1 2,{at + 1},{at + 2}\n" for at in range(count))
    given = block_update(4, "".join(lines))
    given.disk_blocks = count + 1
    return given


GROWING: list[tuple[str, int, Callable[[int], Input]]] = [
    ("script bytes", 700_000, lambda size: Input(statements(size))),
    ("commands", 10_000, moves),
    ("entries", 10_000, lambda count: Input('package_extract_dir(d, "/d");', empty_entries(count))),
]


def growth(updater: Path) -> bool:
    """Prints the means of runs of alternating size, and tells whether all succeeded."""
    for name, usual, make in GROWING:
        inputs = {size: make(size) for size in (usual, 10 * usual)}
        runs: dict[int, list[Run]] = {size: [] for size in inputs}
        for size in [usual, usual, 10 * usual] * 5:
            result = run(updater, inputs[size], None)
            if result.status != 0:
                print(f"{size} {name}: FAILED with {result.status}: {result.screen[-400:]}")
                return False
            runs[size].append(result)
        seconds = [mean(result.seconds for result in results) for results in runs.values()]
        memory = [max(result.mebibytes for result in results) for results in runs.values()]
        for size, time, peak in zip(runs, seconds, memory, strict=True):
            print(f"{size:8} {name:13} {time:6.3f} s {peak:5.1f} MiB")
        print(f"  time x{seconds[1] / seconds[0]:.1f}, memory x{memory[1] / memory[0]:.1f}")
    return True


def main() -> None:
    """Exits with 1 if a case fails."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["refusals", "growth"])
    parser.add_argument("updater", type=Path, help="a static update-binary for this machine")
    arguments = parser.parse_args()
    check = refusals if arguments.what == "refusals" else growth
    sys.exit(0 if check(arguments.updater) else 1)


if __name__ == "__main__":
    main()
