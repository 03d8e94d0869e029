"""Cuts a guest's power in the middle of installs, and boots it as a bootloader would."""

import itertools
import random
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from .builds import VERSIONS, Build, Kind
from .device import Device
from .guest import PowerCut
from .host import Failure

BOARDS = ["tcc8800", "armv7-sd", "aarch64-nand", "aarch64-sd"]


def writes(device: Device) -> int:
    """The clock that moments are chosen on, since nothing can be lost between two writes."""
    return device.nand.operations() if device.chip else device.boot().bytes_written()


def cut_after(device: Device, amount: int) -> Callable[[], bool]:
    moment = writes(device) + amount
    if device.chip:
        device.nand.halt_in(moment)
    return lambda: writes(device) >= moment


def holds(device: Device, build: Build) -> bool:
    try:
        device.expect_build(build)
    except (AssertionError, Failure):
        return False
    return True


def install_with_cuts(
    device: Device, package: Path, old: Build, new: Build, moments: list[int], counts: Counter[str]
) -> None:
    device.request(package)
    for moment in [*moments, None]:
        device.boot()
        try:
            outcome = device.launch("recovery", cut_after(device, moment) if moment else None)
        except PowerCut:
            device.log(f"--- power cut after {moment} units of writing")
            counts["kills"] += 1
            outcome = None
        if device.chip:
            device.nand.halt_in(0)

        if outcome:
            device.expect_finished(outcome, succeeded=True)
            break
        if device.control_block().command == "boot-recovery":
            counts["restarted by the control block"] += 1
        # Otherwise the system boots, so it must be one build or the other, whole.
        elif holds(device, new):
            counts["after the install"] += 1
            break
        else:
            device.expect_build(old)
            counts["before the install"] += 1
            device.request(package)
    device.expect_build(new)
    counts["installs"] += 1


def run(device: Device, kills: int, seed: int, cuts_per_install: int) -> str:
    """Goes round full and incremental packages until the guest has been killed that often."""
    board, workshop = device.board, device.workshop
    kinds: list[Kind] = ["file"] if device.chip else ["file", "block"]
    rounds = []
    for kind in kinds:
        for version in VERSIONS:
            package = workshop.update_to(board, version, kind)
            new = workshop.build(board, version, kind)
            device.request(package)
            start = writes(device)
            outcome = device.recover()
            rounds.append((package, new, writes(device) - start))
            device.expect_finished(outcome, succeeded=True)
            device.expect_build(new)

    generator, counts, current = random.Random(seed), Counter[str](), new
    for package, new, total in itertools.cycle(rounds):
        if counts["kills"] >= kills:
            break
        assert counts["installs"] <= 4 * kills + 4, "installs finish before the power is cut"
        # A rerun has less left to write, so later cuts come sooner.
        limits = [max(1, total // attempt) for attempt in range(1, cuts_per_install + 1)]
        moments = [generator.randint(1, limit) for limit in limits]
        install_with_cuts(device, package, current, new, moments, counts)
        current = new
    return f"seed {seed}, " + ", ".join(f"{count} {what}" for what, count in counts.most_common())
