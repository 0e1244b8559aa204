"""Whether a member of a zip archive is safe to unpack.

`zipfile` bounds what one read of a deflated member unpacks to. With bzip2 or LZMA it does not, so a few bytes
could fill the memory, whatever size the archive declares.
"""

import bz2
import copy
import lzma
import zipfile

from torchloop.files.text import ALWAYS_UNPACKED_BYTES, MAX_COMPRESSION_RATIO

_STEP_BYTES = 2**20
_LZMA_MEMORY = 2**27


def unpacks_modestly(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bool:
    """Those two are held to the limit for compressed text, by unpacking them a step at a time."""
    if member.compress_type not in (zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA):
        return True
    raw = copy.copy(member)
    raw.compress_type, raw.file_size = zipfile.ZIP_STORED, member.compress_size
    del raw.CRC  # It belongs to the unpacked bytes.
    with archive.open(raw) as file:
        data = file.read()
    room = max(ALWAYS_UNPACKED_BYTES, MAX_COMPRESSION_RATIO * len(data))
    unpacker: bz2.BZ2Decompressor | lzma.LZMADecompressor = bz2.BZ2Decompressor()
    if member.compress_type == zipfile.ZIP_LZMA:
        # Four bytes of the zip format come before LZMA's five of settings, and no size follows those.
        unpacker = lzma.LZMADecompressor(lzma.FORMAT_ALONE, _LZMA_MEMORY)
        data = data[4:9] + b"\xff" * 8 + data[9:]
    while room >= 0 and not unpacker.eof and (data or not unpacker.needs_input):
        room, data = room - len(unpacker.decompress(data, _STEP_BYTES)), b""
    return room >= 0
