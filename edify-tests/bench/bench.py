#!/usr/bin/env python3
"""Time a static update-binary on loop devices, beside standard tools and the limit.

Workloads, built once from this machine's libraries and jars and then cached:
  a  full block update: a 400 MiB ext4 image, brotli
  b  block incremental on it: nearly every file moves, and 200 change
  c  full file update: 3,000 files, 354 MB
  d  file incremental: 200 apply_patch calls over 147 MB
  a-large, b-large  the same images 11 times over: 4.3 GiB

The limit is the larger of the plain write time and the unavoidable CPU work divided among the
cores. The limit with I/O divides the CPU time of the plain read and write too, since loop devices
work on the same cores. The contenders take turns, and medians are shown. Every result is checked.
Needs root, and an idle machine.
"""

import argparse
import contextlib
import functools
import os
import shutil
import statistics
import sys
from collections.abc import Callable
from pathlib import Path

import yardsticks
from rig import Conditions, Result, Rig
from workloads import Store

USUAL = ["a", "b", "c", "d"]
OURS, SERIAL = "updater", "one thread, sync each"
READ, WRITE, CPU = "plain read", "plain write", "unavoidable CPU"
SETTINGS = {OURS: [], SERIAL: ["EDIFY_THREADS=1", "EDIFY_SYNC=each"]}
PROGRAMS = ["brotli", "bspatch", "debugfs", "losetup", "mke2fs", "openssl", "strace", "unzip"]
COLUMNS = ["seconds", "range", "updater/it", "all CPU s"]
COLUMNS += ["own CPU s", "private MB", "flash MB", "cache MB", "syncs"]
IN_NAMESPACE = "EDIFY_BENCH_HAS_OWN_MOUNTS"


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("workloads", nargs="*", default=USUAL, help="default: a b c d")
    add("--updater", type=Path, default=Path("dist/x86_64/update-binary"))
    add("--ota", type=Path, default=Path("target/release/ota"), help="builds the workloads")
    add("--runs", type=int, default=3)
    add("--one-core", action="store_true", help="hold everything to one core")
    add("--slow-syncs", action="store_true", help="add 10 ms to every sync call, as on eMMC")
    add("--memory-cap", action="store_true", help="limit the updater's data segment to 48 MiB")
    add("--quick", action="store_true", help="only the updater: no yardsticks, no sync count")
    add("--build-only", action="store_true", help="build the workloads and say where they are")
    options = parser.parse_args()
    if unknown := set(options.workloads) - {*USUAL, "a-large", "b-large"}:
        parser.error(f"no such workload: {', '.join(sorted(unknown))}")
    if options.runs < 1:
        parser.error("--runs must be at least 1")
    return options


def measure(rig: Rig, runs: int, *, quick: bool) -> None:
    contenders: dict[str, Callable[[Rig], Result]] = {
        name: functools.partial(Rig.install, settings=settings)
        for name, settings in SETTINGS.items()
        if name == OURS or not quick
    }
    if not quick:
        contenders |= yardsticks.TOOLS[rig.workload.name[0]]
        contenders |= {READ: yardsticks.plain_read} if rig.workload.before else {}
        contenders |= {WRITE: yardsticks.plain_write, CPU: yardsticks.unavoidable_cpu}
    results: dict[str, list[Result]] = {name: [] for name in contenders}
    syncs: dict[str, int] = {}
    for turn in range(runs):
        for name, contender in contenders.items():
            results[name].append(contender(rig))
            if turn == 0 and name in SETTINGS and not quick:
                syncs[name] = rig.count_syncs(SETTINGS[name])
    report(results, syncs)


def report(results: dict[str, list[Result]], syncs: dict[str, int]) -> None:
    def median(name: str, figure: str = "seconds") -> float:
        return float(statistics.median(getattr(result, figure) for result in results[name]))

    def row(name: str, *cells: str) -> None:
        print(f"  {name:26}", *(f"{cell:>11}" for cell in cells))

    row("", *COLUMNS)
    for name, runs in results.items():
        times = [result.seconds for result in runs]
        cells = [f"{median(name):.2f}", f"{min(times):.2f}-{max(times):.2f}"]
        cells.append(f"{median(OURS) / median(name):.2f}")
        cells.append(f"{median(name, 'machine_seconds'):.2f}")
        if name in SETTINGS:
            peak = max(result.private_bytes for result in runs)
            cells += [f"{median(name, 'cpu_seconds'):.2f}", f"{peak / 1e6:.1f}"]
            cells += [f"{median(name, part) / 1e6:.0f}" for part in ("flash_bytes", "cache_bytes")]
            cells.append(str(syncs.get(name, "")))
        row(name, *cells)
    if CPU in results:
        io = sum(median(name, "machine_seconds") for name in (READ, WRITE) if name in results)
        for name, work in (("limit", median(CPU)), ("limit with I/O", median(CPU) + io)):
            limit = max(median(WRITE), work / len(os.sched_getaffinity(0)))
            row(name, f"{limit:.2f}", "", f"{median(OURS) / limit:.2f}")


def enter_own_mounts() -> None:
    """So that nothing stays mounted, however the run ends."""
    if os.geteuid():
        raise SystemExit("the benchmark needs root, for loop devices and chroot")
    if not os.environ.get(IN_NAMESPACE):
        command = ["unshare", "--mount", "--propagation=private", sys.executable, *sys.argv]
        os.execvpe("unshare", command, os.environ | {IN_NAMESPACE: "1"})


def main() -> None:
    options = parse_options()
    if missing := [name for name in PROGRAMS if not shutil.which(name)]:
        raise SystemExit(f"not installed: {', '.join(missing)}")
    if not options.build_only:
        if not options.updater.is_file():
            raise SystemExit(f"{options.updater} does not exist; `make dist` builds it")
        enter_own_mounts()
    os.umask(0o022)
    caches = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    cache = Path(os.environ.get("EDIFY_CACHE") or caches / "edify-updater").absolute()
    workloads = [Store(cache, options.ota.absolute()).workload(name) for name in options.workloads]
    if options.one_core:
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    conditions = Conditions(slow_syncs=options.slow_syncs, capped=options.memory_cap)
    for workload in workloads:
        payload = yardsticks.payload_bytes(workload) / 1e6
        print(f"{workload.name}: {workload.title}: {workload.shape()}; {payload:.0f} MB to write")
        if options.build_only:
            print(f"  {workload.package}\n  from {workload.before}\n  to {workload.after}")
            continue
        with contextlib.closing(Rig(workload, options.updater, conditions)) as rig:
            measure(rig, options.runs, quick=options.quick)
        sys.stdout.flush()


if __name__ == "__main__":
    main()
