"""On a 32-bit CPU: a zip64 package and a partition that both reach beyond 4 GiB (sparse)."""

import hashlib
import zipfile

from harness.builds import SCRIPT, text
from harness.device import Device

BOARDS = ["armv7-sd-2.3", "armv7-loop"]

LIMIT = 1 << 32
BLOCK = LIMIT // 4096
DATA = text("data", 4 * 4096)
# Four new blocks across the 4 GiB line, then a copy of them further on.
TRANSFER_LIST = f"""4\n8\n0\n0
new 2,{BLOCK - 2},{BLOCK + 2}
move {hashlib.sha1(DATA).hexdigest()} 2,{BLOCK + 100},{BLOCK + 104} 4 2,{BLOCK - 2},{BLOCK + 2}
"""
UPDATE = f"""
assert(block_image_update("/dev/block/by-name/userdata", package_extract_file("list"), "new", "p"),
       range_sha1("/dev/block/by-name/userdata", "2,{BLOCK + 100},{BLOCK + 104}")
           == "{hashlib.sha1(DATA).hexdigest()}");
"""
FORMAT = """
assert(format("ext4", "EMMC", "/dev/block/by-name/userdata", "-16384", "/data"),
       mount("ext4", "EMMC", "/dev/block/by-name/userdata", "/data"),
       package_extract_file("file", "/data/file"),
       unmount("/data"));
"""


def run(device: Device) -> None:
    package = device.folder / "zip64.zip"
    with package.open("wb") as file, zipfile.ZipFile(file, "w") as output:
        output.writestr(SCRIPT, UPDATE)
        output.start_dir = LIMIT + 4096  # leaves a hole before the next entry
        output.writestr("list", TRANSFER_LIST)
        output.writestr("new", DATA, zipfile.ZIP_DEFLATED)
        output.writestr("p", "")
    device.update(package)
    assert device.read("userdata", len(DATA), LIMIT - 2 * 4096) == DATA
    assert device.read("userdata", len(DATA), LIMIT + 100 * 4096) == DATA
    assert not any(device.read("userdata", 104 * 4096)), "an offset wrapped around"

    if device.board.storage == "loop":  # the emulated SD card would take minutes
        device.install(device.workshop.from_script(device.board, FORMAT, {"file": DATA}))
        device.disk.check_ext4(device.partitions["userdata"])
        with device.mounted("userdata"):
            assert int(device.run("stat -f -c %b /data")) > BLOCK
            assert device.run("sha1sum /data/file").startswith(hashlib.sha1(DATA).hexdigest())
