"""The workloads: packages made by `ota pack`, and the device states before and after them."""

import random
import shutil
import subprocess
import sys
import zipfile
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import corpus

# Part of the cache folder's name: raise it when the workloads change.
RECIPE = 2
BLOCK = 4096
IMAGE_BYTES = 400 << 20
VOLUME_BYTES = 512 << 20
CACHE_BYTES = 64 << 20
# This many images end to end reach beyond 4 GiB.
LARGE_COPIES = 11
# Files that trade places make the cycles that need stashes.
SWAPS = 340
PARTITION = "/dev/block/system"
SCRIPT = "META-INF/com/google/android/updater-script"


@dataclass(frozen=True)
class Workload:
    name: str
    title: str
    package: Path
    partition_bytes: int
    # An image of the partition beforehand, if its content matters.
    before: Path | None
    # The image or the tree of files that must result.
    after: Path
    old_tree: Path

    def shape(self) -> str:
        with zipfile.ZipFile(self.package) as package:
            names = package.namelist()
            if self.after.is_dir():
                calls = package.read(SCRIPT).count(b"apply_patch(")
                whole = sum(name.startswith("system/") for name in names)
                counts = f"{whole} whole files, {calls} apply_patch"
            else:
                lines = package.read("system.transfer.list").decode().splitlines()[4:]
                words = Counter(line.split()[0] for line in lines)
                counts = ", ".join(f"{count} {word}" for word, count in words.most_common())
        return f"{counts}; package of {self.package.stat().st_size / 1e6:.0f} MB"


def run(*command: str | Path | int, stdin: str = "") -> str:
    words = [str(word) for word in command]
    done = subprocess.run(words, input=stdin, capture_output=True, text=True, check=False)
    if done.returncode:
        raise SystemExit(f"{' '.join(words)} failed: {done.stderr.strip()}")
    return done.stdout


def make_ext4(path: Path, size: int, *options: str | Path) -> None:
    """With only the features that the kernel of Android 2.3 knows."""
    features = "none,has_journal,filetype,extent,sparse_super,large_file,ext_attr"
    geometry = ("-b", BLOCK, "-I", 256, "-N", 8192, "-m", 0, "-J", "size=4", "-E", "nodiscard")
    run("mke2fs", "-q", "-F", "-O", features, *geometry, *options, path, size // BLOCK)


def write_image(image: Path, block_map: Path, tree: Path, swaps: int) -> None:
    files = sorted(path.relative_to(tree) for path in tree.glob("*/*"))
    folders = sorted({path.parent for path in files})
    if swaps:
        rng = random.Random(2)
        for _ in range(swaps):
            first = rng.randrange(len(files) - 40)
            second = first + rng.randrange(1, 40)
            files[first], files[second] = files[second], files[first]
        # One large file comes forward, so that all the others move.
        largest = max(files[-200:], key=lambda path: (tree / path).stat().st_size)
        files.sort(key=lambda path: path != largest)
    make_ext4(image, IMAGE_BYTES)
    commands = [f"mkdir /{folder}" for folder in folders]
    commands += [f'cd /{path.parent}\nwrite "{tree / path}" {path.name}' for path in files]
    run("debugfs", "-w", "-f", "-", image, stdin="\n".join(commands))
    listing = run("debugfs", "-f", "-", image, stdin="".join(f"blocks /{p}\n" for p in files))
    blocks = [line for line in listing.splitlines() if not line.startswith("debugfs")]
    block_map.write_text("".join(f"/{p} {b}\n" for p, b in zip(files, blocks, strict=True)))


class Store:
    """Builds what is asked for, once."""

    def __init__(self, cache: Path, ota: Path) -> None:
        self.folder, self.ota = cache / f"bench-{RECIPE}", ota

    def cached(self, name: str, build: Callable[[Path], object]) -> Path:
        path, partial = self.folder / name, self.folder / f"{name}.partial"
        if not path.exists():
            shutil.rmtree(partial, ignore_errors=True)
            partial.mkdir(parents=True)
            print(f"Building {path}", file=sys.stderr)
            build(partial)
            partial.rename(path)
        return path

    def trees(self) -> Path:
        return self.cached("trees", lambda into: corpus.write_trees(into / "old", into / "new"))

    def images(self) -> Path:
        def build(into: Path) -> None:
            for build, swaps in (("old", 0), ("new", SWAPS)):
                write_image(into / f"{build}.img", into / f"{build}.map", trees / build, swaps)
            make_ext4(into / "old-files.img", VOLUME_BYTES, "-d", trees / "old")

        trees = self.trees()
        return self.cached("images", build)

    def large_images(self) -> Path:
        def build(into: Path) -> None:
            for build in ("old", "new"):
                image = (small / f"{build}.img").read_bytes()
                files = [line.split() for line in (small / f"{build}.map").read_text().splitlines()]
                with (into / f"{build}.img").open("wb") as large:
                    large.writelines([image] * LARGE_COPIES)
                with (into / f"{build}.map").open("w") as block_map:
                    for copy in range(LARGE_COPIES):
                        start = copy * IMAGE_BYTES // BLOCK
                        for path, *blocks in files:
                            print(
                                f"/{copy}{path}", *(start + int(b) for b in blocks), file=block_map
                            )

        small = self.images()
        return self.cached("large-images", build)

    def package(self, name: str, *arguments: str | Path) -> Path:
        def build(into: Path) -> None:
            placeholder = into / "update-binary"
            placeholder.write_text("The benchmark runs the updater that it is given.\n")
            options = ("-b", placeholder, "--partition", PARTITION, "--cache-size", CACHE_BYTES)
            run(self.ota, "pack", *options, *arguments, into / "package.zip")

        return self.cached(name, build) / "package.zip"

    def workload(self, name: str) -> Workload:
        large = name.endswith("-large")
        images = self.large_images() if large else self.images()
        old, new = images / "old.img", images / "new.img"
        old_tree, new_tree = self.trees() / "old", self.trees() / "new"
        size = old.stat().st_size
        if name.startswith("a"):
            package = self.package(name, old)
            return Workload(name, "full, by block", package, size, None, old, old_tree)
        if name.startswith("b"):
            maps = ("--old-map", images / "old.map", "--map", images / "new.map")
            package = self.package(name, *maps, "-i", old, new)
            return Workload(name, "incremental, by block", package, size, old, new, old_tree)
        size = VOLUME_BYTES
        if name == "c":
            package = self.package(name, old_tree)
            return Workload(name, "full, by file", package, size, None, old_tree, old_tree)
        package, before = self.package(name, "-i", old_tree, new_tree), images / "old-files.img"
        return Workload(name, "incremental, by file", package, size, before, new_tree, old_tree)
