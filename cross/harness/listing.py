"""File trees as lines: path, mode, owner, size and SHA-1 or link target, and attributes."""

import difflib
import stat
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import PurePosixPath

from .host import Failure

COMMAND = "guest-tool list; echo; find . -type f -exec sha1sum {} +"


@dataclass(frozen=True)
class Entry:
    mode: int
    owner: tuple[int, int] = (0, 0)
    size: int = 0
    sha1: str = ""
    target: str = ""
    label: str = ""
    capabilities: str = ""

    def line(self, path: str) -> str:
        line = f"{path} {stat.filemode(self.mode)} {self.owner[0]}:{self.owner[1]}"
        if stat.S_ISLNK(self.mode):
            line += f" -> {self.target}"
        elif stat.S_ISREG(self.mode):
            line += f" {self.size} {self.sha1}"
        if self.capabilities:
            line += f" security.capability={self.capabilities}"
        if self.label:
            line += f" security.selinux={self.label}"
        return line


def parse(output: str) -> list[str]:
    """The lines for what COMMAND printed."""
    entries, _, sums = output.partition("\n\n")
    hashes = {line[42:]: line[:40] for line in sums.splitlines()}
    lines = []
    for row in entries.splitlines():
        path, mode, uid, gid, size, target, label, capabilities = row.split("\t")
        label = bytes.fromhex(label).rstrip(b"\0").decode()
        owner, sha1 = (int(uid), int(gid)), hashes.get(path, "")
        if path != "./lost+found":
            entry = Entry(int(mode), owner, int(size), sha1, target, label, capabilities)
            lines.append(entry.line(str(PurePosixPath(path))))
    return sorted(lines)


def compare(what: str, expected: Iterable[str], actual: Iterable[str]) -> None:
    difference = difflib.unified_diff(sorted(expected), sorted(actual), "expected", "actual", n=0)
    if lines := [line.rstrip() for line in difference]:
        raise Failure("\n".join([f"{what} differs:", *lines[:40]]))
