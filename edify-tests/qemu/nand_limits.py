"""An image that does not fit the good blocks is refused before anything is erased. UBI mounts."""

from harness.device import Device

BOARDS = ["tcc8800"]

WRITE = 'assert(package_extract_file("image", "/tmp/img"), write_raw_image("/tmp/img", "boot"));'
UBI = """
assert(mount("ubifs", "UBI", "ubi0:data", "/data"),
       package_extract_file("file", "/data/file"),
       unmount("/data"));
"""


def run(device: Device) -> None:
    boot, make = device.partitions["boot"], device.workshop.from_script
    device.nand.mark_bad(boot, 9)
    device.run(f"rm {device.block_node('boot')}")  # as on a kernel without mtdblock
    device.install(make(device.board, WRITE, {"image": b"small"}))
    device.refuse(make(device.board, WRITE, {"image": b"x" * boot.size}))
    device.expect_image("boot", b"small")

    device.run("modprobe -a deflate zstd lzo && modprobe ubi mtd=userdata,2048 && modprobe ubifs")
    device.run("guest-tool ubi-volume data 3000000")
    device.install(make(device.board, UBI, {"file": b"on ubifs\n"}))
    assert device.run("mount -t ubifs ubi0:data /data && cat /data/file") == "on ubifs\n"
