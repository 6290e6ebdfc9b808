"""The parts of a JPEG file, for work that needs no pixels."""

import struct
from dataclasses import dataclass

import numpy as np

START, END, SCAN = b"\xff\xd8", b"\xff\xd9", b"\xff\xda"
BASELINE = 0xC0
FIRST_RESTART = 0xD0
# Comments and application segments, but for JFIF's and Adobe's, which say how to read the colours.
METADATA = {*range(0xE1, 0xEE), 0xEF, 0xFE}


@dataclass(frozen=True)
class Jpeg:
    segments: list[bytes]  # those before the first scan, without the metadata
    scans: memoryview  # the compressed pixels, which tagging a photo leaves alone

    def __bytes__(self) -> bytes:
        return b"".join([START, *self.segments, self.scans])

    def shortest_test(self) -> bytes:
        """A file that decodes if and only if this one does.

        libjpeg stops at bad tables, stray markers and a missing end, but never at the bits of a
        baseline scan. So where that scan runs cleanly to the end marker, it can be left out.
        """
        start = 2 + int.from_bytes(self.scans[2:4], "big")
        bits = np.frombuffer(self.scans[start:-1], np.uint8)
        markers = bits[np.flatnonzero(bits[:-1] == 0xFF) + 1]
        is_clean = (
            any(segment[1] == BASELINE for segment in self.segments)
            and self.scans[-2:] == END
            and len(bits) > 1
            and bool(np.all((markers == 0) | (markers & 0xF8 == FIRST_RESTART)))
        )
        return (
            b"".join([START, *self.segments, self.scans[:start], END]) if is_clean else bytes(self)
        )


def parse_jpeg(data: bytes, keep_profile: bool = False) -> Jpeg | None:
    """None if anything but whole segments comes before the first scan."""
    segments, position = [], 2
    while data[position : position + 2] != SCAN:
        if position + 4 > len(data) or data[position] != 0xFF:
            return None
        end = position + 2 + struct.unpack_from(">H", data, position + 2)[0]
        is_profile = keep_profile and data.startswith(b"ICC_PROFILE\0", position + 4)
        if is_profile or data[position + 1] not in METADATA:
            segments.append(data[position:end])
        position = end
    end = data.rfind(END, position)
    return Jpeg(segments, memoryview(data)[position : end + 2 if end > 0 else None])
