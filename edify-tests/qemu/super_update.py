"""Dynamic partitions through device-mapper: a full package, then an incremental that regroups."""

import zipfile
from pathlib import Path

from harness.board import MIB
from harness.builds import Version
from harness.device import Device

BOARDS = ["aarch64-super"]

SCRIPT = """
assert(update_dynamic_partitions(package_extract_file("operations")),
       block_image_update(map_partition("system"), package_extract_file("system.transfer.list"),
                          "{new_data}", "system.patch.dat"),
       mount("ext4", "EMMC", map_partition("system"), "/mnt", "ro"),
       file_getprop("/mnt/build.prop", "ro.build.version.incremental") == "{version}",
       unmount("/mnt"),
       unmap_partition("system"));
"""
# `gap` ends up in the middle of system, whose image then spans two extents.
FULL = f"""remove_all_groups
add_group old {32 * MIB}
add system old
add gap old
resize system {2 * MIB}
resize gap {MIB}
resize system {6 * MIB}
"""
INCREMENTAL = f"""remove gap
add_group main {16 * MIB}
move system main
remove_group old
resize system {9 * MIB}
"""


def package(device: Device, version: Version, operations: str) -> Path:
    with zipfile.ZipFile(device.workshop.update_to(device.board, version, "block")) as packed:
        entries = {n: packed.read(n) for n in packed.namelist() if n.startswith("system.")}
    new_data = next(name for name in entries if ".new.dat" in name)
    script = SCRIPT.format(new_data=new_data, version=version)
    entries["operations"] = operations.encode()
    return device.workshop.from_script(device.board, script, entries)


def expect(device: Device, version: Version, sizes: dict[str, int]) -> None:
    layout = device.logical_partitions()
    assert {name: sum(size for _, size in runs) for name, runs in layout.items()} == sizes, layout
    assert len(layout["system"]) > 1
    image = device.workshop.build(device.board, version, "block").system_image
    assert image
    device.expect_image("system", image)


def run(device: Device) -> None:
    device.install(package(device, "A", FULL))
    expect(device, "A", {"system": 6 * MIB, "gap": MIB})

    device.refuse(package(device, "B", "remove gap\nresize missing 4096\n"))
    expect(device, "A", {"system": 6 * MIB, "gap": MIB})

    device.install(package(device, "B", INCREMENTAL))
    expect(device, "B", {"system": 9 * MIB})
    assert "dm-" not in device.run("ls /sys/block"), "a mapping was left behind"
