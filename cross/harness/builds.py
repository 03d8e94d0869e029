"""Two generated builds of a small system, A and B, and the packages that `ota` makes of them."""

import gzip
import hashlib
import io
import random
import stat
import struct
import tempfile
import threading
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from .board import MIB, Board
from .host import device_program, ota, run
from .listing import Entry

Version = Literal["A", "B"]
Kind = Literal["file", "block"]
VERSIONS: tuple[Version, ...] = ("A", "B")
SCRIPT = "META-INF/com/google/android/updater-script"
UPDATER = "META-INF/com/google/android/update-binary"
SYSTEM_IMAGE_SIZE = 6 * MIB
BLOCK_SUSPEND = 1 << 36


@dataclass(frozen=True)
class Item:
    mode: int
    content: bytes = b""
    owner: tuple[int, int] = (0, 0)
    label: str = "system_file"
    capabilities: int = 0

    def entry(self, labelled: bool) -> Entry:
        halves = (self.capabilities & 0xFFFFFFFF, 0, self.capabilities >> 32, 0)
        attribute = struct.pack("<5I", 0x02000001, *halves).hex()
        return Entry(
            self.mode,
            self.owner,
            len(self.content),
            hashlib.sha1(self.content).hexdigest(),
            self.content.decode() if stat.S_ISLNK(self.mode) else "",
            f"u:object_r:{self.label}:s0" if labelled else "",
            attribute if labelled and self.capabilities else "",
        )


@dataclass(frozen=True)
class Build:
    fingerprint: str
    boot: bytes
    recovery: bytes
    listing: list[str]
    system_image: bytes | None
    target_files: Path


def text(seed: str, size: int, version: Version = "A") -> bytes:
    """Compressible bytes. B has a few insertions, so that patches are small but not empty."""
    generator = random.Random(seed)
    words = [generator.randbytes(8) for _ in range(500)]
    data = bytearray(b"".join(generator.choices(words, k=size // 8)))
    for _ in range(3 if version == "B" else 0):
        at = generator.randrange(len(data))
        data[at:at] = generator.randbytes(700)
    return bytes(data)


def archive(entries: Mapping[str, bytes]) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as output:
        for name, content in entries.items():
            method = zipfile.ZIP_STORED if name.endswith(".patch.dat") else zipfile.ZIP_DEFLATED
            output.writestr(zipfile.ZipInfo(name), content, method)
    return buffer.getvalue()


def boot_image(version: Version, extra: bytes = b"") -> bytes:
    """Several NAND erase blocks long, with a gzip member for imgdiff."""
    ramdisk = gzip.compress(text("ramdisk", 60_000, version) + extra, 6, mtime=0)
    image = (
        b"ANDROID!" + hashlib.sha1(ramdisk).digest() + text("kernel", 450_000, version) + ramdisk
    )
    return image + bytes(-len(image) % 2048)


def fingerprint(version: Version) -> str:
    return f"example/qemu/tcc8800:1/TEST/{version}:user/test-keys"


def system_tree(version: Version, sdk: int) -> dict[str, Item]:
    file, folder, link = stat.S_IFREG | 0o644, stat.S_IFDIR | 0o755, stat.S_IFLNK | 0o777
    new = version == "B"
    properties = (
        f"ro.build.fingerprint={fingerprint(version)}\nro.product.device=tcc8800\n"
        f"ro.build.date.utc={1400000000 + new}\nro.build.date=2014\n"
        f"ro.build.version.incremental={version}\nro.build.version.sdk={sdk}\n"
    )
    application = {"classes.dex": text("dex", 90_000, version), "icon": text("icon", 9_000)}
    tree = {name: Item(folder) for name in (".", "app", "etc", "lib")} | {
        "bin": Item(folder, owner=(0, 2000)),
        "bin/sh": Item(file | 0o111, text("sh", 70_000, version), (0, 2000), "shell_exec"),
        "bin/su": Item(file | (0o111 if new else 0o6111), text("su", 5_000)),
        "bin/wake": Item(file | 0o111, text("wake", 9_000, version), capabilities=BLOCK_SUSPEND),
        "app/Clock.apk": Item(file, archive(application)),
        "build.prop": Item(file, properties.encode()),
        "etc/empty": Item(file),
        "etc/wifi.conf": Item(stat.S_IFREG | 0o660, text("wifi", 300), (1010, 1010)),
        f"etc/only-in-{version}": Item(file, random.Random(version).randbytes(40_000)),
        "lib/libc.so": Item(link, b"lib2.so" if new else b"lib1.so"),
    }
    for number in range(12):
        content = text(
            f"lib{number}", 20_000 + 15_000 * number, "A" if number % 3 == 0 else version
        )
        tree[f"lib/lib{number}.so"] = Item(file, content)
    if new:  # Files that trade places make a block update use its stash.
        tree["lib/lib3.so"], tree["lib/lib9.so"] = tree["lib/lib9.so"], tree["lib/lib3.so"]
    return tree


def ext4_image(tree: Mapping[str, Item], scratch: Path) -> bytes:
    with tempfile.TemporaryDirectory(dir=scratch) as name:
        root, image = Path(name, "root"), Path(name, "image")
        for path, item in sorted(tree.items()):
            if stat.S_ISDIR(item.mode):
                (root / path).mkdir()
            elif stat.S_ISLNK(item.mode):
                (root / path).symlink_to(item.content.decode())
            else:
                (root / path).write_bytes(item.content)
        options = ["-qF", "-text4", "-b4096", "-O^has_journal", "-N64"]
        run("mke2fs", *options, "-d", root, image, SYSTEM_IMAGE_SIZE // 4096)
        return image.read_bytes()


def write_target_files(
    path: Path, board: Board, tree: Mapping[str, Item], images: Mapping[str, bytes], labelled: bool
) -> None:
    settings = ["recovery_api_version=3", "blocksize=4096", "multistage_support=1"]
    settings += [f"{name}_size={partition.size}" for name, partition in board.partitions.items()]
    settings += ["use_set_metadata=1", "blockimgdiff_versions=3,4"] if labelled else []
    fstab = board.fstab() + ("" if "system" in board.partitions else "/system ext4 /dev/logical\n")
    permissions = ""
    with zipfile.ZipFile(path, "w") as output:
        for name, item in tree.items():
            info = zipfile.ZipInfo(str(Path("SYSTEM", name)) + "/" * stat.S_ISDIR(item.mode))
            info.external_attr = item.mode << 16
            output.writestr(info, item.content)
            uid, gid = item.owner
            permissions += f"{Path('system', name)} {uid} {gid} {stat.S_IMODE(item.mode):o}"
            extra = f" selabel=u:object_r:{item.label}:s0 capabilities={item.capabilities:#x}"
            permissions += extra * labelled + "\n"
        for name, image in images.items():
            output.writestr(f"IMAGES/{name}.img", image)
        output.writestr("META/filesystem_config.txt", permissions)
        output.writestr("META/misc_info.txt", "\n".join(settings) + "\n")
        output.writestr("RECOVERY/RAMDISK/etc/recovery.fstab", fstab)


class Workshop:
    """Makes each key, build and package once for all the scenarios of a run."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.lock = threading.RLock()
        self.builds: dict[Path, Build] = {}

    def once(self, name: str, make: Callable[[Path], object]) -> Path:
        path = self.folder / name
        with self.lock:
            if not path.exists():
                make(path)
        return path

    def key(self, name: str = "trusted") -> Path:
        """Of the kind that an Android 2.3 recovery accepts."""
        made = self.once(f"{name}.pk8", lambda p: ota("keygen", p.with_suffix(""), "--kind=legacy"))
        return made.with_suffix("")

    def build(self, board: Board, version: Version, kind: Kind = "file") -> Build:
        def make(path: Path) -> None:
            sdk = 27 if kind == "block" else int(board.properties["ro.build.version.sdk"])
            tree, labelled = system_tree(version, sdk), sdk >= 19
            images = {
                "boot": boot_image(version),
                "recovery": boot_image(version, text("ui", 9000)),
            }
            if kind == "block":
                images["system"] = ext4_image(tree, self.folder)
            write_target_files(path, board, tree, images, labelled)
            lines = [item.entry(labelled).line(name) for name, item in tree.items()]
            boot, recovery, system = images["boot"], images["recovery"], images.get("system")
            self.builds[path] = Build(fingerprint(version), boot, recovery, lines, system, path)

        return self.builds[self.once(f"{board.name}-{kind}-{version}-target-files.zip", make)]

    def update_to(
        self, board: Board, version: Version, kind: Kind = "file", *, two_step: bool = False
    ) -> Path:
        """The full package of A, or the incremental from A to B."""
        options: list[object] = [
            "-k",
            self.key(),
            "-b",
            device_program(board.arch, "update-binary"),
        ]
        options += ["-i", self.build(board, "A", kind).target_files] if version == "B" else []
        options += ["--block"] if kind == "block" else []
        options += ["-2"] if two_step else []
        options += [self.build(board, version, kind).target_files]
        name = f"{board.name}-{kind}-{version}{'-two-step' * two_step}.zip"
        return self.once(name, lambda path: ota("pack", *options, path))

    def refit(self, board: Board, package: Path, key: str = "trusted") -> Path:
        """A signed copy with the board's update-binary."""
        options = ["--binary", device_program(board.arch, "update-binary"), "--key", self.key(key)]
        output = Path(tempfile.mkdtemp(dir=self.folder), "update.zip")
        ota("refit", package, "-o", output, *options)
        return output

    def from_script(self, board: Board, script: str, entries: Mapping[str, bytes] = {}) -> Path:
        """A signed package."""
        folder = Path(tempfile.mkdtemp(dir=self.folder))
        updater = device_program(board.arch, "update-binary").read_bytes()
        contents = {SCRIPT: script.encode(), UPDATER: updater, **entries}
        (folder / "unsigned.zip").write_bytes(archive(contents))
        ota("sign", folder / "unsigned.zip", "-k", self.key(), "-o", folder / "update.zip")
        return folder / "update.zip"
