#!/usr/bin/env python3
"""Takes packages made by Google's release tools through `ota check`, `inspect` and `install`.

Usage: samples.py CONFORMANCE_FOLDER [OTA]

Each full package goes onto a device that `--create` derives, and its incremental after it.
Exit status, hashes and file listings must be the recorded ones.
"""

import hashlib
import json
import re
import subprocess
import sys
import tempfile
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

BLOCK = 4096


@dataclass
class Step:
    package: Path
    status: int = 0
    # By `boot:34816` or `system@2,0,100`.
    hashes: dict[str, str] = field(default_factory=dict)
    tree: list[str] | None = None


def recorded_steps(case: Path) -> list[Step]:
    packages = [step["package"] for step in tomllib.loads(case.read_text())["step"]]
    results = re.split(r"^step \d+: exit ", case.with_suffix(".expected").read_text(), flags=re.M)
    steps = []
    for package, result in zip(packages, results[1:], strict=True):
        lines = result.splitlines()
        hashes = [line.split() for line in lines if line.startswith("hash ")]
        tree = [line.strip() for line in lines if line.startswith("  ")]
        by_name = {spec.rpartition("/")[2]: sha1 for _, spec, sha1 in hashes}
        steps.append(Step(case.parent / package, int(lines[0]), by_name, tree or None))
    return steps


def listed_steps(folder: Path) -> list[Step]:
    """For the folders that have an images.txt in place of a recorded case."""
    steps = {"A": Step(folder / "full-A.zip"), "B": Step(folder / "A-to-B.zip")}
    for sha1, second, third in map(str.split, (folder / "images.txt").read_text().splitlines()):
        if second in steps:
            steps[second].hashes[third] = sha1
        elif third.startswith("boot-"):
            steps[third[-1]].hashes[f"boot:{second}"] = sha1
    for build, step in steps.items():
        if (listing := folder / f"system-{build}.txt").exists():
            step.tree = [line.strip() for line in listing.read_text().splitlines()]
    return [steps["A"], steps["B"], steps["B"]]


def digest(device: Path, spec: str) -> str:
    name, _, ranges = spec.partition("@")
    name, _, length = name.partition(":")
    bounds = [int(number) * BLOCK for number in ranges.split(",")[1:]] or [0, int(length)]
    image = (device / f"{name}.img").read_bytes()
    parts = (image[start:end] for start, end in zip(bounds[::2], bounds[1::2], strict=True))
    return hashlib.sha1(b"".join(parts)).hexdigest()


def run(ota: str, *arguments: str | Path) -> subprocess.CompletedProcess[str]:
    return subprocess.run([ota, *arguments], capture_output=True, text=True, check=False)


def faults(ota: str, step: Step, device: Path) -> Iterator[str]:
    for command in ("check", "inspect"):
        if (ran := run(ota, command, step.package)).returncode != 0:
            yield f"{command} failed:\n{ran.stdout}{ran.stderr}"
    create = [] if device.exists() else ["--create"]
    ran = run(ota, "install", step.package, "--device", device, "--json", *create)
    if json.loads(ran.stdout or "{}").get("status") != step.status:
        yield f"install should end with status {step.status}:\n{ran.stdout[:2000]}{ran.stderr}"
        return
    if not step.hashes:
        yield "there is no hash to compare"
    for spec, expected in step.hashes.items():
        if (actual := digest(device, spec)) != expected:
            yield f"{spec} has SHA-1 {actual}, not {expected}"
    if step.tree is not None:
        listing = run(ota, "files", "--device", device, "system").stdout.splitlines()
        actual_lines = {line for line in listing if not line.startswith("lost+found ")}
        for line in sorted(actual_lines ^ set(step.tree)):
            yield f"{'unexpected' if line in actual_lines else 'missing'}: {line}"


def main(conformance: str, ota: str = "target/debug/ota") -> int:
    packages = Path(conformance, "cases/packages")
    series = {case.parent: recorded_steps(case) for case in sorted(packages.glob("*/update.toml"))}
    for folder in (packages / "11-dynamic", Path(conformance, "mtd")):
        series[folder] = listed_steps(folder)
    # This one's recorded case starts from images, which its full package also gives.
    with_boot = packages / "8.1.0/update-with-boot.toml"
    series[with_boot] = [series[with_boot.parent][0], *recorded_steps(with_boot)]
    failed = 0
    for name, steps in series.items():
        with tempfile.TemporaryDirectory() as scratch:
            found = [
                f"  {step.package.name}: {fault}"
                for step in steps
                for fault in faults(ota, step, Path(scratch, "device"))
            ]
        print(f"{'FAIL' if found else 'ok  '} {name.relative_to(conformance)}", *found, sep="\n")
        failed += bool(found)
    print(f"{len(series) - failed} of {len(series)} series passed")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]) if len(sys.argv) in (2, 3) else __doc__)
