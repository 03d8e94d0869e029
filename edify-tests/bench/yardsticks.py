"""What the updater is compared with: standard tools, and the least that the work can take."""

import bz2
import hashlib
import re
import shlex
import struct
import time
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

from rig import Result, Rig, mounted
from workloads import BLOCK, SCRIPT, VOLUME_BYTES, Workload, make_ext4

BROTLI_ENTRY = "system.new.dat.br"
PATCHES = "patch/system/"
# The cost of deflate and SHA-1 for each byte is taken from this much real data.
SAMPLE_BYTES = 8 << 20


def shell(rig: Rig, command: str) -> Result:
    return rig.time(["bash", "-euo", "pipefail", "-c", command])


def extracted(rig: Rig, entry: str) -> str:
    path = rig.folder / "entries" / entry
    if not path.exists():
        with zipfile.ZipFile(rig.workload.package) as package:
            package.extract(entry, rig.folder / "entries")
    return shlex.quote(str(path))


def brotli_alone(rig: Rig) -> Result:
    return shell(rig, f"brotli -dc {extracted(rig, BROTLI_ENTRY)} >/dev/null")


def brotli_to_flash(rig: Rig) -> Result:
    rig.reset()
    write = f"dd of={rig.flash} bs=1M iflag=fullblock conv=fsync"
    return shell(rig, f"brotli -dc {extracted(rig, BROTLI_ENTRY)} | {write}")


def unzip(rig: Rig) -> Result:
    rig.reset()
    make_ext4(rig.flash, VOLUME_BYTES)
    with mounted(rig.folder / "view", rig.flash) as view:
        package, into = shlex.quote(str(rig.workload.package)), shlex.quote(str(view))
        return shell(rig, f"unzip -q {package} 'system/*' -d {into}; sync -f {into}")


def bspatch(rig: Rig) -> Result:
    """Checks no hash, and leaves out the jars, whose patches it cannot read."""
    with zipfile.ZipFile(rig.workload.package) as package:
        entries = [name for name in package.namelist() if name.endswith(".so.p")]
    lines = [f"cd {shlex.quote(str(rig.folder / 'view'))}"]
    for entry in entries:
        file = entry.removeprefix(PATCHES).removesuffix(".p")
        lines.append(f"bspatch {file} new {extracted(rig, entry)}; mv new {file}")
    rig.reset()
    with mounted(rig.folder / "view", rig.flash):
        return shell(rig, "\n".join([*lines, "sync -f ."]))


TOOLS: dict[str, dict[str, Callable[[Rig], Result]]] = {
    "a": {"brotli -d": brotli_alone, "brotli -d, dd conv=fsync": brotli_to_flash},
    "b": {},
    "c": {"unzip, sync": unzip},
    "d": {"bspatch (no jars), sync": bspatch},
}


def payload_bytes(workload: Workload) -> int:
    """What any updater has to write."""
    with zipfile.ZipFile(workload.package) as package:
        if not workload.after.is_dir():
            return BLOCK * int(package.read("system.transfer.list").split()[1])
        patched = re.findall(rb'apply_patch\(.*\n.*", "(\d+)", "', package.read(SCRIPT))
        whole = (entry for entry in package.infolist() if entry.filename.startswith("system/"))
        return sum(map(int, patched)) + sum(entry.file_size for entry in whole)


def plain_write(rig: Rig) -> Result:
    rig.reset()
    count = payload_bytes(rig.workload) >> 20
    return shell(rig, f"dd if=/dev/zero of={rig.flash} bs=1M count={count} conv=fsync")


def plain_read(rig: Rig) -> Result:
    """What an incremental reads first. The script of a block update has it all hashed."""
    rig.reset()
    if not rig.workload.after.is_dir():
        return shell(rig, f"openssl sha1 {rig.flash}")
    count = payload_bytes(rig.workload) >> 20
    return shell(rig, f"dd if={rig.flash} of=/dev/null bs=1M count={count}")


def seconds_of(work: Callable[[], object]) -> float:
    start = time.thread_time()
    work()
    return time.thread_time() - start


def block_patches(package: zipfile.ZipFile) -> tuple[list[bytes], int]:
    """The patches, and the bytes to hash: each source, and what each patch makes."""
    data, patches, hashed = package.read("system.patch.dat"), [], 0
    for words in map(bytes.split, package.read("system.transfer.list").splitlines()[4:]):
        if words[0] == b"move":
            hashed += int(words[3])
        elif words[0] in (b"bsdiff", b"imgdiff"):
            patches.append(data[int(words[1]) : int(words[1]) + int(words[2])])
            bounds = [int(number) for number in words[5].split(b",")[1:]]
            hashed += int(words[6]) + sum(bounds[1::2]) - sum(bounds[::2])
    return patches, hashed * BLOCK


def parts_of(patch: bytes) -> Iterator[tuple[bytes, int]]:
    """Each bsdiff patch in a patch, with the bytes that are deflated after it."""
    if patch.startswith(b"BSDIFF40"):
        yield patch, 0
        return
    place = 12
    for _ in range(struct.unpack_from("<I", patch, 8)[0]):
        kind, raw_size = struct.unpack_from("<II", patch, place)
        if kind != 3:
            start, _, deflated = struct.unpack_from("<3Q", patch, place + 20)
            yield patch[start:], deflated if kind == 2 else 0
        place += {0: 28, 2: 64, 3: 8 + raw_size}[kind]


def decode(patches: list[bytes]) -> None:
    for patch in patches:
        control, difference = struct.unpack_from("<2Q", patch, 8)
        for start in (32, 32 + control, 32 + control + difference):
            bz2.BZ2Decompressor().decompress(memoryview(patch)[start:])


def class_sample(tree: Path) -> bytes:
    sample = bytearray()
    for path in sorted(tree.glob("*/*.jar")):
        if len(sample) < SAMPLE_BYTES:
            with zipfile.ZipFile(path) as jar:
                sample += b"".join(map(jar.read, jar.namelist()))
    return bytes(sample)


def unavoidable_cpu(rig: Rig) -> Result:
    """Decompressing, checking CRCs, hashing once and recompressing, by the C libraries."""
    workload = rig.workload
    with zipfile.ZipFile(workload.package) as package:
        seconds = seconds_of(package.testzip)
        names = package.namelist()
        if workload.after.is_dir():
            patches = [package.read(name) for name in names if name.startswith(PATCHES)]
            hashed = 2 * payload_bytes(workload) if patches else 0
        else:
            patches, hashed = block_patches(package)
    if BROTLI_ENTRY in names:
        seconds += brotli_alone(rig).cpu_seconds
    parts = [part for patch in patches for part in parts_of(patch)]
    seconds += seconds_of(lambda: decode([patch for patch, _ in parts]))
    if hashed:
        sample = class_sample(workload.old_tree)
        hashing = seconds_of(lambda: hashlib.sha1(sample))
        deflating = seconds_of(lambda: zlib.decompress(zlib.compress(sample, 6)))
        seconds += (hashing * hashed + deflating * sum(size for _, size in parts)) / len(sample)
    return Result(seconds, machine_seconds=seconds)
