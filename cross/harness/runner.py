"""Runs scenarios, several guests at once, and reports on them."""

import os
import runpy
import tempfile
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from . import board as boards
from .board import Board
from .builds import Workshop
from .device import Device
from .host import ROOT

SCENARIOS = ROOT / "edify-tests/qemu"
LOGS = ROOT / "target/qemu"


@dataclass(frozen=True)
class Test:
    name: str
    board: Board
    # May return a remark for the report.
    run: Callable[[Device], str | None]

    @property
    def title(self) -> str:
        return f"{self.name}@{self.board.name}"


def scenarios() -> list[Test]:
    files = {path.stem: runpy.run_path(str(path)) for path in sorted(SCENARIOS.glob("*.py"))}
    return [
        Test(name, boards.load(board), scenario["run"])
        for name, scenario in files.items()
        for board in scenario["BOARDS"]
    ]


@contextmanager
def new_workshop() -> Iterator[Workshop]:
    with tempfile.TemporaryDirectory(prefix="edify-qemu-") as folder:
        yield Workshop(Path(folder))


@contextmanager
def new_device(board: Board, workshop: Workshop, log: Callable[[str], None]) -> Iterator[Device]:
    with (
        tempfile.TemporaryDirectory(dir=workshop.folder) as folder,
        closing(Device(board, workshop, Path(folder), log)) as device,
    ):
        yield device


def run_one(test: Test, workshop: Workshop) -> bool:
    path, start = LOGS / f"{test.title}.log", time.monotonic()
    try:
        with (
            path.open("w", buffering=1) as log,
            new_device(test.board, workshop, lambda line: print(line, file=log)) as device,
        ):
            remark = test.run(device)
    except Exception:  # noqa: BLE001 (one scenario's fault must not end the others)
        console = "\n".join(f"  | {line}" for line in path.read_text().splitlines()[-25:])
        print(
            f"FAIL {test.title}\n{console}\n{traceback.format_exc(-4)}Console: {path}\n", flush=True
        )
        return False
    summary = f"ok   {test.title} ({time.monotonic() - start:.0f} s)"
    print(f"{summary}: {remark}" if remark else summary, flush=True)
    return True


def run_all(tests: Sequence[Test], jobs: int | None) -> bool:
    LOGS.mkdir(parents=True, exist_ok=True)
    with new_workshop() as workshop:
        pool = ThreadPoolExecutor(jobs or len(os.sched_getaffinity(0)))
        try:
            results = list(pool.map(lambda test: run_one(test, workshop), tests))
        finally:
            pool.shutdown(cancel_futures=True)
    print(f"{results.count(True)} passed, {results.count(False)} failed")
    return bool(results) and all(results)
