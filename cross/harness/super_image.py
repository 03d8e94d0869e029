"""The metadata of a super partition, written and read without the product's code."""

import hashlib
import struct

SECTOR, METADATA_SIZE, SLOTS = 512, 65536, 2
FIRST_METADATA = 12288
HEADER_SIZE = 128


def with_checksum(data: bytes, offset: int) -> bytes:
    return data[:offset] + hashlib.sha256(data).digest() + data[offset + 32 :]


def empty(size: int) -> bytes:
    """The start of a super partition of that size with no logical partitions."""
    geometry = struct.pack("<II32xIII", 0x616C4467, 52, METADATA_SIZE, SLOTS, 4096)
    group = struct.pack("<36sIQ", b"default", 0, 0)
    device = struct.pack("<QIIQ36sI", 2048, 1 << 20, 0, size, b"super", 0)
    tables = group + device
    header = struct.pack("<IHHI32xI", 0x414C5030, 10, 0, HEADER_SIZE, len(tables))
    header += hashlib.sha256(tables).digest()
    header += struct.pack("<12I", 0, 0, 52, 0, 0, 24, 0, 1, 48, 48, 1, 64)
    metadata = (with_checksum(header, 12) + tables).ljust(METADATA_SIZE, b"\0")
    return bytes(4096) + with_checksum(geometry, 8).ljust(4096, b"\0") * 2 + metadata * SLOTS * 2


def extents(start: bytes) -> dict[str, list[tuple[int, int]]]:
    """Each logical partition's (offset, size) pairs in bytes, from the first MiB of super."""
    metadata = start[FIRST_METADATA:][:METADATA_SIZE]
    backup = start[FIRST_METADATA + SLOTS * METADATA_SIZE :][:METADATA_SIZE]
    header, (tables_size,) = metadata[:HEADER_SIZE], struct.unpack_from("<I", metadata, 44)
    tables = metadata[HEADER_SIZE:][:tables_size]
    assert header == with_checksum(header[:12] + bytes(32) + header[44:], 12), "header checksum"
    assert header[48:80] == hashlib.sha256(tables).digest(), "checksum of the tables"
    assert backup.startswith(header + tables), "the backup metadata differs"

    def table(descriptor: int) -> bytes:
        offset, count, size = struct.unpack_from("<III", header, descriptor)
        return tables[offset : offset + count * size]

    runs = [(at * SECTOR, n * SECTOR) for n, at in struct.iter_unpack("<Q4xQ4x", table(92))]
    return {
        name.rstrip(b"\0").decode(): runs[first : first + count]
        for name, first, count in struct.iter_unpack("<36s4xII4x", table(80))
    }
