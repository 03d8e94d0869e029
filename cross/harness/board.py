"""Board descriptions, from cross/boards/."""

import re
import tomllib
from dataclasses import dataclass
from typing import Any, Literal, get_args, get_origin, get_type_hints

from .host import ROOT, Failure

FOLDER = ROOT / "cross/boards"
MIB = 1 << 20


@dataclass(frozen=True)
class Partition:
    name: str
    number: int
    offset: int
    size: int
    fs: str | None

    @property
    def mount_point(self) -> str:
        return "/data" if self.name == "userdata" else f"/{self.name}"


@dataclass(frozen=True)
class Board:
    name: str
    about: str
    arch: Literal["armv7", "aarch64"]
    machine: Literal["cubieboard", "virt"]
    memory: int
    storage: Literal["nand", "sd", "loop"]
    properties: dict[str, str]
    partitions: dict[str, Partition]
    gingerbread: bool = False

    def __post_init__(self) -> None:
        for key, annotation in get_type_hints(Board).items():
            if get_origin(annotation) is Literal and getattr(self, key) not in get_args(annotation):
                raise ValueError(f"{key} must be one of {', '.join(get_args(annotation))}")

    @property
    def card(self) -> Partition:
        """Where packages go: 2 GiB after the last partition of the disk."""
        if self.storage == "nand":
            return Partition("sdcard", 1, MIB, 2048 * MIB, "ext4")
        *_, last = self.partitions.values()
        return Partition("sdcard", last.number + 1, last.offset + last.size, 2048 * MIB, "ext4")

    def fstab(self) -> str:
        """Version 1 of recovery.fstab, which every generation of recovery can read."""
        lines = [f"/sdcard ext4 {node('sdcard')}\n"]
        for name, partition in self.partitions.items():
            raw, device = ("mtd", name) if self.storage == "nand" else ("emmc", node(name))
            lines.append(f"{partition.mount_point} {partition.fs or raw} {device}\n")
        return "".join(lines)


def node(partition: str) -> str:
    return f"/dev/block/by-name/{partition}"


def names() -> list[str]:
    return sorted(path.stem for path in FOLDER.glob("*.toml"))


def parse_size(text: str) -> int:
    match = re.fullmatch(r"(\d+)([KMG])", text)
    if not match:
        raise ValueError(f"{text!r} is not a size such as 512K, 16M or 5G")
    return int(match[1]) << {"K": 10, "M": 20, "G": 30}[match[2]]


def read_table(name: str) -> dict[str, Any]:
    if name not in names():
        raise Failure(f"unknown board {name!r}; choose from: {' '.join(names())}")
    table = tomllib.loads((FOLDER / f"{name}.toml").read_text(encoding="utf-8-sig"))
    base = read_table(table.pop("like")) if "like" in table else {}
    merged = {key: base.get(key, {}) | table.get(key, {}) for key in ("properties", "partitions")}
    return base | table | merged


def load(name: str) -> Board:
    try:
        table = read_table(name)
        offset, partitions = (0 if table["storage"] == "nand" else MIB), {}
        for number, (key, value) in enumerate(table["partitions"].items(), 1):
            size = parse_size(value["size"])
            partitions[key] = Partition(key, number, offset, size, value.get("fs"))
            offset += size
        table.update(memory=parse_size(table["memory"]), partitions=partitions)
        return Board(name, **table)
    except (KeyError, TypeError, ValueError) as error:
        raise Failure(f"{FOLDER / name}.toml: {type(error).__name__}: {error}") from error
