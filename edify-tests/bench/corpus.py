"""Two builds of a system, cut to a fixed shape from the libraries and jars of this machine."""

import io
import random
import zipfile
from collections.abc import Iterator
from pathlib import Path

FILES, TOTAL_BYTES = 3000, 354_000_000
CHANGED_LIBRARIES, CHANGED_JARS, CHANGED_BYTES = 162, 38, 147_000_000
# With these the whole compresses about as an Android system does.
JARS, JAR_BYTES = 90, 450_000
FOLDERS = 60
JAR_ENTRY_BYTES = 64 << 10
MOST_FROM_ONE_FILE = 12 << 20
SEARCHED = [Path("/usr/lib"), Path("/usr/share"), Path("/usr/local/lib")]


def regular_files(pattern: str) -> Iterator[Path]:
    for top in SEARCHED:
        yield from (p for p in sorted(top.rglob(pattern)) if p.is_file() and not p.is_symlink())


def libraries() -> Iterator[bytes]:
    for path in regular_files("*.so*"):
        with path.open("rb") as file:
            content = file.read(MOST_FROM_ONE_FILE)
        if content.startswith(b"\x7fELF"):
            yield content


def classes() -> Iterator[bytes]:
    for path in (*regular_files("*.jar"), *regular_files("*.jmod")):
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as jar:
                yield from (jar.read(name) for name in jar.namelist() if name.endswith(".class"))


class Supply:
    """Hands out the contents of real files in pieces of any size, none twice."""

    def __init__(self, kind: str, contents: Iterator[bytes]) -> None:
        self.kind, self.contents, self.held = kind, contents, bytearray()

    def take(self, size: int) -> bytes:
        while len(self.held) < size:
            content = next(self.contents, None)
            if content is None:
                raise SystemExit(f"this machine has too few {self.kind}; run `make setup` first")
            self.held += content
        piece = bytes(self.held[:size])
        del self.held[:size]
        return piece


def sizes(rng: random.Random, count: int, total: int, spread: float) -> list[int]:
    weights = [spread ** rng.random() for _ in range(count)]
    scale = total / sum(weights)
    return [int(weight * scale) for weight in weights]


def rebuilt(content: bytes, rng: random.Random, fresh: Supply) -> bytes:
    """Imitates a recompilation: some new code, and many addresses that moved a little."""
    edited = bytearray(content)
    shift = rng.randrange(4, 256, 4)
    place = rng.randrange(len(edited) // 2)
    while place < len(edited):
        edited[place] = (edited[place] + shift) % 256
        place += rng.randrange(16, 1200, 4)
    for _ in range(1 + len(edited) // 200_000):
        place = rng.randrange(len(edited))
        edited[place : place + rng.randrange(1500)] = fresh.take(rng.randrange(3000))
    return bytes(edited)


def jar_of(entries: list[bytes]) -> bytes:
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as jar:
        for number, content in enumerate(entries):
            jar.writestr(zipfile.ZipInfo(f"classes{number}.dex"), content, zipfile.ZIP_DEFLATED)
    return packed.getvalue()


def contents(rng: random.Random) -> Iterator[tuple[str, bytes, bytes]]:
    """The ending, old content and new content of each file."""
    native, java = Supply("libraries", libraries()), Supply("jars", classes())
    left, changed_left = TOTAL_BYTES, CHANGED_BYTES
    for number, size in enumerate(sizes(rng, JARS, JARS * JAR_BYTES, 8)):
        # Classes deflate to about a third.
        entries = [java.take(JAR_ENTRY_BYTES) for _ in range(3 * size // JAR_ENTRY_BYTES)]
        old = new = jar_of(entries)
        if number < CHANGED_JARS:
            new = jar_of([e if n % 3 else rebuilt(e, rng, java) for n, e in enumerate(entries)])
            changed_left -= len(old)
        left -= len(old)
        yield "jar", old, new
    for size in sizes(rng, CHANGED_LIBRARIES, changed_left, 30):
        old = native.take(size)
        yield "so", old, rebuilt(old, rng, native)
    for size in sizes(rng, FILES - JARS - CHANGED_LIBRARIES, left - changed_left, 4):
        same = native.take(size)
        yield "so", same, same


def write_trees(old: Path, new: Path) -> None:
    rng = random.Random(1)
    names = rng.sample(range(FILES), FILES)
    for number, (ending, before, after) in zip(names, contents(rng), strict=True):
        for top, content in ((old, before), (new, after)):
            path = top / f"part{number * FOLDERS // FILES:02}" / f"file{number:04}.{ending}"
            path.parent.mkdir(mode=0o755, parents=True, exist_ok=True)
            path.write_bytes(content)
            path.chmod(0o755 if number % 25 == 0 else 0o644)
