"""A guest's disk and NAND chip as the host sees them: what would survive a power cut."""

import mmap
import os
import struct
from pathlib import Path

from .board import MIB, Board, Partition
from .host import run

PAGE, SPARE, PAGES_PER_BLOCK = 2048, 64, 64
ERASE_BLOCK = PAGE * PAGES_PER_BLOCK
CHIP_SIZE = 128 * MIB
RAW_BLOCK = (PAGE + SPARE) * PAGES_PER_BLOCK


class Disk:
    """A sparse image with a GPT."""

    def __init__(self, path: Path, board: Board) -> None:
        self.path = path
        partitions = [] if board.storage == "nand" else list(board.partitions.values())
        end = board.card.offset + board.card.size + MIB
        with path.open("wb") as image:
            image.truncate(1 << end.bit_length())  # QEMU's SD cards come in powers of two
        table = [f"{p.offset // 512},{p.size // 512}\n" for p in [*partitions, board.card]]
        run("sfdisk", "-q", "--no-tell-kernel", path, stdin="label: gpt\n" + "".join(table))
        for partition in partitions:
            if partition.name == "cache":
                self.format(partition)

    def format(self, partition: Partition, *options: object) -> None:
        extended = f"offset={partition.offset},nodiscard"
        blocks = partition.size // 4096
        run("mke2fs", "-qF", "-text4", "-b4096", "-E", extended, *options, self.path, blocks)

    def read(self, partition: Partition, size: int, offset: int = 0) -> bytes:
        with self.path.open("rb") as image:
            image.seek(partition.offset + offset)
            return image.read(size)

    def write(self, partition: Partition, data: bytes) -> None:
        with self.path.open("r+b") as image:
            image.seek(partition.offset)
            image.write(data)

    def address(self, partition: Partition) -> str:
        """As e2fsprogs takes it."""
        return f"{self.path}?offset={partition.offset}"

    def check_ext4(self, partition: Partition) -> None:
        run("e2fsck", "-fn", self.address(partition))


class Nand:
    """The chip lies in the guest's RAM, above what its kernel uses (guest/nand_memory.h)."""

    def __init__(self, board: Board) -> None:
        self.ram_size = board.memory + 256 * MIB
        self.ram = os.memfd_create("guest-ram")
        os.ftruncate(self.ram, self.ram_size)
        blocks = CHIP_SIZE // ERASE_BLOCK
        self.cells = mmap.mmap(self.ram, blocks * RAW_BLOCK + 8, offset=board.memory)
        for _ in range(blocks):
            self.cells.write(b"\xff" * RAW_BLOCK)
        # Parameters for nandsim, such as weakblocks=3:0. They count from the next boot.
        self.faults: list[str] = []

    def close(self) -> None:
        self.cells.close()
        os.close(self.ram)

    def operations(self) -> int:
        """Pages programmed and blocks erased so far."""
        return int.from_bytes(self.cells[-8:-4], "little")

    def halt_in(self, operation: int) -> None:
        """Leaves that operation half done, and the guest waiting in it. 0 is none."""
        self.cells[-4:] = struct.pack("<I", operation)

    def page_number(self, partition: Partition, block: int, page: int = 0) -> int:
        return partition.offset // PAGE + block * PAGES_PER_BLOCK + page

    def position(self, partition: Partition, block: int, page: int = 0) -> int:
        return self.page_number(partition, block, page) * (PAGE + SPARE)

    def bad_blocks(self, partition: Partition) -> list[int]:
        blocks = range(partition.size // ERASE_BLOCK)
        return [b for b in blocks if self.cells[self.position(partition, b) + PAGE] != 0xFF]

    def mark_bad(self, partition: Partition, *blocks: int) -> None:
        for block in blocks:
            self.cells[self.position(partition, block) + PAGE] = 0

    def fail_erases(self, partition: Partition, block: int) -> None:
        self.faults.append(f"weakblocks={partition.offset // ERASE_BLOCK + block}:0")

    def fail_writes(self, partition: Partition, block: int, page: int) -> None:
        self.faults.append(f"weakpages={self.page_number(partition, block, page)}:0")

    def fail_reads(self, partition: Partition, block: int, page: int) -> None:
        self.faults.append(f"gravepages={self.page_number(partition, block, page)}:0")

    def flip_bits(self, partition: Partition, block: int, page: int, count: int) -> None:
        """The chip's ECC corrects one flipped bit and detects two."""
        self.cells[self.position(partition, block, page)] ^= (1 << count) - 1

    def read(self, partition: Partition, size: int, offset: int = 0) -> bytes:
        """The good blocks in order, as a bootloader reads them."""
        good = sorted(set(range(partition.size // ERASE_BLOCK)) - set(self.bad_blocks(partition)))
        starts = (self.position(partition, b, p) for b in good for p in range(PAGES_PER_BLOCK))
        return b"".join(self.cells[s : s + PAGE] for s in starts)[offset : offset + size]
