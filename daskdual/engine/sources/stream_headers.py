"""The size that a compressed stream claims to have once it is decoded.

A decoder sets that much memory aside, however absurd, so the claim is checked first.
"""

import struct
from typing import Any

HEADER_BYTES = 18  # the longest header of a Zstandard frame; Blosc's has 16

# After four bytes of versions, flags and item size: the decoded, the block and the stored size.
BLOSC_SIZES = struct.Struct("<4xI4xI")

# A Zstandard frame starts with a magic number of four bytes, and then a descriptor of one.
ZSTD_DESCRIPTOR_OFFSET = 4
ZSTD_SIZE_FLAG_SHIFT = 6  # the descriptor's top two bits tell how long the decoded size is
ZSTD_SIZE_BYTES = {2: 4, 3: 8}  # under any other flag the size is absent, or too small to harm
ZSTD_SINGLE_SEGMENT = 0b0010_0000  # without this bit, a byte for the window follows
ZSTD_DICTIONARY_FLAG = 0b0000_0011  # these bits tell how long the dictionary's id is
ZSTD_DICTIONARY_BYTES = (0, 1, 2, 4)

# A stream may decode to the stream of another codec, which can be larger than the chunk itself.
MAX_GROWTH = 2
MAX_OVERHEAD_BYTES = 1024


def claimed_size(codec: Any, stream: Any, chunk_bytes: int) -> int:
    """The decoded size that a stream's header gives, or 0. Raise ValueError if it is absurd."""
    header = bytes(memoryview(stream)[:HEADER_BYTES]).ljust(HEADER_BYTES, b"\0")
    if codec.codec_id == "blosc":
        claimed = _blosc_size(header, stream_bytes=memoryview(stream).nbytes)
    elif codec.codec_id == "zstd":
        claimed = _zstd_size(header)
    else:
        claimed = 0
    if claimed > MAX_GROWTH * chunk_bytes + MAX_OVERHEAD_BYTES:
        raise ValueError(f"its header claims {claimed:,} bytes for a chunk of {chunk_bytes:,}")
    return claimed


def _blosc_size(header: bytes, *, stream_bytes: int) -> int:
    decoded_bytes, stored_bytes = BLOSC_SIZES.unpack_from(header)
    if stored_bytes > stream_bytes:
        raise ValueError("it is shorter than its header says")
    return int(decoded_bytes)


def _zstd_size(header: bytes) -> int:
    descriptor = header[ZSTD_DESCRIPTOR_OFFSET]
    size_bytes = ZSTD_SIZE_BYTES.get(descriptor >> ZSTD_SIZE_FLAG_SHIFT)
    if size_bytes is None:
        return 0
    start = ZSTD_DESCRIPTOR_OFFSET + 1
    if not descriptor & ZSTD_SINGLE_SEGMENT:
        start += 1
    start += ZSTD_DICTIONARY_BYTES[descriptor & ZSTD_DICTIONARY_FLAG]
    return int.from_bytes(header[start : start + size_bytes], "little")
