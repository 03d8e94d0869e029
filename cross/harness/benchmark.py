"""The workloads of `make bench` in a guest, to see that they finish in its memory."""

import time
from functools import partial

from workloads import PARTITION, Store, Workload

from . import board
from .device import Device
from .host import cache_folder, ota_program, run
from .runner import Test

# The high-water mark ends with the process, so the last reading may miss its final second.
WATCHED = (
    "sh -c 'update-binary 3 3 /sdcard/package.zip 3>/dev/null & "
    "while grep VmHWM /proc/$!/status >>/tmp/peaks; do sleep 1; done; wait $!'"
)


def install(workload: Workload, device: Device) -> str:
    system = device.partitions["system"]
    if workload.before:
        device.disk.write(system, workload.before.read_bytes())
    device.patience = 3600
    device.insert_card(workload.package)
    device.run(f"ln -s by-name/system {PARTITION}")
    with device.mounted("sdcard"), device.mounted("cache"):
        start = time.monotonic()
        outcome = device.launch(WATCHED)
        seconds = time.monotonic() - start
    assert outcome.status == 0, f"update-binary exited {outcome.status}"
    peak = int(device.run("tail -n 1 /tmp/peaks").split()[1]) * 1024
    device.power_off()

    if workload.after.is_dir():
        device.disk.check_ext4(system)
        files = device.folder / "files"
        files.mkdir()
        run("debugfs", "-R", f'rdump / "{files}"', device.disk.address(system))
        run("diff", "-qr", "--exclude=lost+found", workload.after, files)
    else:
        device.expect_image("system", workload.after.read_bytes())
    return f"{workload.title}: installed in {seconds:.0f} s, {peak / 1e6:.1f} MB resident at most"


def tests(names: list[str]) -> list[Test]:
    store, chosen = Store(cache_folder(), ota_program()), board.load("armv7-large")
    return [Test(f"bench-{n}", chosen, partial(install, store.workload(n))) for n in names]
