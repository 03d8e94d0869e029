"""The command line behind `make qemu`, `make qemu-install` and `make crash-qemu`."""

import argparse
import sys
from functools import partial
from pathlib import Path

from . import benchmark, board, crash, runner, samples
from .host import Failure
from .runner import Test


def test(options: argparse.Namespace) -> bool:
    tests = runner.scenarios()
    chosen = [t for t in tests if not options.only or any(w in t.title for w in options.only)]
    if not chosen:
        raise Failure("no scenario matches; there are:\n  " + "\n  ".join(t.title for t in tests))
    return runner.run_all(chosen, options.jobs)


def test_samples(options: argparse.Namespace) -> bool:
    return runner.run_all(samples.tests(options.mtd, options.dynamic), options.jobs)


def test_power_cuts(options: argparse.Namespace) -> bool:
    run = partial(crash.run, kills=options.kills, seed=options.seed, cuts_per_install=4)
    return runner.run_all([Test("crash", board.load(b), run) for b in options.boards], options.jobs)


def bench(options: argparse.Namespace) -> bool:
    return runner.run_all(benchmark.tests(options.workloads), options.jobs)


def install(options: argparse.Namespace) -> bool:
    chosen = board.load(options.board)
    with runner.new_workshop() as workshop, runner.new_device(chosen, workshop, print) as device:
        device.patience = 4 * 3600
        device.properties |= dict(options.property)
        for package in options.packages:
            print(f"--- signing a copy of {package} that has our {chosen.arch} update-binary")
            outcome = device.recover(workshop.refit(chosen, package))
            for _ in range(4):
                if outcome.rebooted_to is not None:
                    outcome = device.recover()
            if outcome.status != 0:
                return False
            device.adopt_fingerprint(package)
        if options.then:
            return device.attempt(options.then).status == 0
    return True


def assignment(text: str) -> tuple[str, str]:
    name, value = text.split("=", 1)
    return name, value


def main() -> int:
    parser = argparse.ArgumentParser(prog="cross/qemu", description=__doc__)
    parser.add_argument("--jobs", type=int, help="guests at once (default: one for each core)")
    commands = parser.add_subparsers(required=True)

    command = commands.add_parser("test", help="run the scenarios of edify-tests/qemu/")
    command.add_argument("only", nargs="*", help="those with one of these in `scenario@board`")
    command.set_defaults(run=test)

    command = commands.add_parser("samples", help="install packages from Google's release tools")
    command.add_argument("mtd", type=Path, help="folder of NAND packages")
    command.add_argument("dynamic", type=Path, help="folder of packages for dynamic partitions")
    command.set_defaults(run=test_samples)

    command = commands.add_parser("crash", help="cut the power during installs")
    command.add_argument("boards", nargs="*", default=crash.BOARDS)
    command.add_argument("--kills", type=int, default=50, help="on each board")
    command.add_argument("--seed", type=int, default=1)
    command.set_defaults(run=test_power_cuts)

    command = commands.add_parser("bench", help="run the benchmark's workloads in 256 MB")
    command.add_argument("workloads", nargs="*", default=["a", "b", "c", "d"])
    command.set_defaults(run=bench)

    command = commands.add_parser("install", help="install your packages on a blank board")
    command.add_argument("board", help=", ".join(board.names()))
    command.add_argument("packages", type=Path, nargs="+")
    command.add_argument("--property", type=assignment, action="append", default=[], metavar="N=V")
    command.add_argument("--then", metavar="COMMAND", help="shell command for the guest afterwards")
    command.set_defaults(run=install)

    options = parser.parse_args()
    try:
        return 0 if options.run(options) else 1
    except Failure as failure:
        print(f"error: {failure}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130


sys.exit(main())
