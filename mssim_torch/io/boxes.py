"""The boxes that AVIF and JPEG XL files are made of: a length, a name, and content."""

from collections.abc import Iterator
from typing import NamedTuple


class Box(NamedTuple):
    name: bytes
    start: int  # of its content, in the file
    stop: int


def boxes_in(file: bytes, start: int, stop: int) -> Iterator[Box]:
    while start + 8 <= stop:
        length = int.from_bytes(file[start : start + 4], "big")
        content = start + 8
        if length == 1:  # the true one follows the name
            length = int.from_bytes(file[content : content + 8], "big")
            content += 8
        end = start + length if length else stop
        if end < content:
            raise ValueError("a box is shorter than its own header")
        yield Box(file[start + 4 : start + 8], content, min(end, stop))
        start = end
