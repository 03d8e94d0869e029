#!/usr/bin/env python3
"""Compare `ota pack` with Google's release tools, on the same target-files. Needs root.

For each generation, our packages take the place of Google's in the conformance cases and must
give the same exit codes, hashes and file listings. They must suit that generation's stock
updater, and our incremental must be no larger than Google's.
"""

import argparse
import difflib
import json
import shutil
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path

# The folder of cases, and the name that `ota check` has for its stock updater.
GENERATIONS = {"2.3.5": "2.3", "8.1.0": "8.1"}
UPDATER_ENTRY = "META-INF/com/google/android/update-binary"
FULL, INCREMENTAL = "full-A.zip", "A-to-B.zip"
# Made from a build that has no target-files here, so the cases get INCREMENTAL in its place.
SAME_BOOT = "A-to-B-same-boot.zip"
# The rest of a transcript is what the screen showed.
STATE_LINES = ("step ", "hash ", "tree ", "  ")


def run(*command: str | Path) -> str:
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        raise SystemExit(f"FAIL {' '.join(map(str, command))}\n{done.stdout}{done.stderr}")
    return done.stdout


def size_without_updater(package: Path) -> int:
    with zipfile.ZipFile(package) as entries:
        return package.stat().st_size - entries.getinfo(UPDATER_ENTRY).compress_size


def state(transcript: Path) -> list[str]:
    lines = transcript.read_text(encoding="utf-8").splitlines()
    return [line for line in lines if line.startswith(STATE_LINES)]


def copy_cases(cases: Path, folder: Path) -> Path:
    shutil.copytree(cases, folder, copy_function=shutil.copyfile)
    for case in folder.glob("*.toml"):
        text = case.read_text()
        if SAME_BOOT in text:
            case.write_text(text.replace(SAME_BOOT, INCREMENTAL))
            case.with_suffix(".expected").unlink()
    return folder


def compare(options: argparse.Namespace, version: str, scratch: Path) -> Iterator[str]:
    """Gives what is wrong."""
    cases = options.conformance / "cases/packages" / version
    theirs, ours = (copy_cases(cases, scratch / f"{side}-{version}") for side in ("google", "ours"))
    old, new = (options.conformance / f"target-files/{version}-{build}.zip" for build in "AB")
    inputs: dict[str, list[str | Path]] = {FULL: [old], INCREMENTAL: ["-i", old, new]}
    for name, arguments in inputs.items():
        signed = ("-k", scratch / "key", "-b", options.updater)
        run(options.ota, "pack", *signed, *arguments, ours / name)
        report = json.loads(run(options.ota, "check", "--json", "--arch=x86_64", ours / name))
        if GENERATIONS[version] not in report["stock_generations"]:
            yield f"{name} suits only these stock updaters: {report['stock_generations']}"
        ours_size, their_size = (size_without_updater(side / name) for side in (ours, theirs))
        ratio = ours_size / their_size
        print(f"{version} {name}: {ours_size} bytes, Google's {their_size}, ratio {ratio:.3f}")
        if name == INCREMENTAL and ours_size > their_size:
            yield f"{name} is larger than Google's"
    record = (options.conformance / "run", options.updater, "--record")
    run(*record, ours)
    for case in sorted(theirs.glob("*.toml")):
        transcript = case.with_suffix(".expected")
        if not transcript.exists():
            run(*record, case)
        wanted, got = state(transcript), state(ours / transcript.name)
        print(f"{version} {case.stem}: {len(wanted)} lines of device state compared")
        yield from difflib.unified_diff(wanted, got, "Google's", "ours", lineterm="", n=0)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("conformance", type=Path, help="has run, cases/ and target-files/")
    parser.add_argument("--updater", type=Path, default=Path("dist/x86_64/update-binary"))
    parser.add_argument("--ota", type=Path, default=Path("target/debug/ota"))
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        run(options.ota, "keygen", scratch / "key", "--kind=legacy")
        shutil.copyfile(options.conformance / "cases/packages/erased.xz", scratch / "erased.xz")
        faults = [
            f"FAIL {version}: {fault}"
            for version in GENERATIONS
            for fault in compare(options, version, scratch)
        ]
    print(*faults or ["Our packages match Google's."], sep="\n")
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
