#!/usr/bin/env python3
"""Checks the licences of the crates that go into our programs, or prints their notices."""

import argparse
import json
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

# Licences that ask no more of a static binary than that their notice travels with it.
ALLOWED = {
    "0BSD",
    "Apache-2.0",
    "BSD-2-Clause",
    "BSD-3-Clause",
    "bzip2-1.0.6",
    "CC0-1.0",
    "ISC",
    "MIT",
    "Unicode-3.0",
    "Zlib",
}
TARGETS = [
    "armv7-unknown-linux-musleabihf",
    "aarch64-unknown-linux-musl",
    "x86_64-unknown-linux-musl",
    "aarch64-linux-android",
]
NOTICE = re.compile(r"licen[cs]e|copying|copyright|notice", re.IGNORECASE)
BUNDLED_NOTICES = {"libz-sys": ["src/zlib/LICENSE"]}

Crate = dict[str, Any]


def acceptable(expression: str) -> bool:
    """Whether an SPDX expression can be met with allowed licences alone.

    >>> [acceptable(e) for e in ("MIT/GPL-2.0", "MIT AND GPL-2.0", "GPL-3.0 AND MIT OR ISC", "")]
    [True, False, True, False]
    >>> [acceptable(f"({e} OR GPL-2.0) AND Zlib") for e in ("MIT", "MPL-2.0")]
    [True, False]
    """
    while group := re.search(r"\(([^()]*)\)", expression):
        expression = expression.replace(group[0], "MIT" if acceptable(group[1]) else "refused")
    return any(
        all(term.split(" WITH ")[0].strip() in ALLOWED for term in choice.split(" AND "))
        for choice in re.split(" OR |/", expression)
    )


def shipped_crates() -> list[Crate]:
    command = ["cargo", "metadata", "--locked", "--all-features", "--format-version=1"]
    command += [f"--filter-platform={target}" for target in TARGETS]
    metadata = json.loads(subprocess.check_output(command, cwd=Path(__file__).parent))
    edges = {node["id"]: node["deps"] for node in metadata["resolve"]["nodes"]}
    reached, pending = set(), [metadata["resolve"]["root"]]
    while pending:
        for edge in edges[pending.pop()]:
            if edge["pkg"] not in reached and any(not k["kind"] for k in edge["dep_kinds"]):
                reached.add(edge["pkg"])
                pending.append(edge["pkg"])
    crates = [crate for crate in metadata["packages"] if crate["id"] in reached]
    return sorted(crates, key=lambda crate: (crate["name"], crate["version"]))


def title(crate: Crate) -> str:
    return f"{crate['name']} {crate['version']} ({crate['license']})"


def notices(crate: Crate) -> list[str]:
    folder = Path(crate["manifest_path"]).parent
    files = sorted(path for path in folder.iterdir() if path.is_file() and NOTICE.match(path.name))
    files += [folder / name for name in BUNDLED_NOTICES.get(crate["name"], [])]
    texts = [path.read_text(errors="replace").strip() for path in files]
    authors = ", ".join(crate["authors"]) or "its authors"
    return texts or [f"By {authors}. The crate ships no licence file; see {crate['repository']}"]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=["check", "notices"])
    action = parser.parse_args().action
    crates = shipped_crates()
    if refused := [title(crate) for crate in crates if not acceptable(crate["license"] or "")]:
        print("error: licence not allowed:", *refused, sep="\n  ", file=sys.stderr)
        return 1
    if action == "check":
        print(f"{len(crates)} crates, all under allowed licences")
        return 0
    users: dict[str, list[str]] = {}
    for crate in crates:
        for text in notices(crate):
            users.setdefault(text, []).append(title(crate))
    for text, titles in users.items():
        print("=" * 80, *titles, "", text, "", sep="\n")
    return 0


if __name__ == "__main__":
    sys.exit(main())
