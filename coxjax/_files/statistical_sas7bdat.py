"""Prepare a .sas7bdat file where pandas would otherwise return the wrong table.

This works on the bytes, because the hooks of pandas' reader change between its releases.
"""

from collections.abc import Iterator
from typing import Literal

from coxjax._errors import DataError

_WIDE = 0x33  # in the file's header: 64-bit integers, or fields aligned for them
_META_PAGES, _MIXED_PAGE, _AMENDED_PAGE = (0x0000, 0x4000), 0x0200, 0x0400
_CUT_SHORT, _COMPRESSED_ROW = 1, 4  # how a subheader is stored
_ROW_SIZES, _NAMES = b"\xf7" * 4, -3  # how two kinds of subheader begin
_DELETED_ROWS = 7  # the place of their count, in integers, among the sizes of the rows


class _Layout:
    def __init__(self, raw: bytes) -> None:
        self.raw = raw
        self.word = 8 if raw[32] == _WIDE else 4
        self.order: Literal["little", "big"] = "little" if raw[37] == 1 else "big"

    def integer(self, at: int, size: int, signed: bool = False) -> int:
        return int.from_bytes(self.raw[at : at + size], self.order, signed=signed)

    def subheaders(self) -> Iterator[tuple[int, int]]:
        """The place and length of each, up to the page on which the rows begin."""
        word, sizes = self.word, 200 if self.raw[35] == _WIDE else 196
        first, size = self.integer(sizes, 4), self.integer(sizes + 4, 4)
        if min(first, size) < 288 or first + size > len(self.raw):
            raise ValueError("its pages do not fit its size")
        for page in range(first, len(self.raw), size):
            head = page + 4 * word
            kind, count = self.integer(head, 2) & 0xFF00, self.integer(head + 4, 2)
            if kind not in (*_META_PAGES, _MIXED_PAGE, _AMENDED_PAGE):
                return
            if 3 * word * count > size:
                raise ValueError("a page lists more than it can hold")
            for pointer in range(head + 8, head + 8 + 3 * word * count, 3 * word):
                offset, length = self.integer(pointer, word), self.integer(pointer + word, word)
                stored = self.integer(pointer + 2 * word, 1)
                if stored == _COMPRESSED_ROW:
                    return
                if stored != _CUT_SHORT and word + 2 <= length <= size - offset:
                    yield page + offset, length
            if kind == _MIXED_PAGE:
                return


def prepared(raw: bytes) -> bytes:
    """The file with the full length of each block of names, which some writers understate.

    A row that is deleted in place is only marked, and pandas would read it with the others.
    """
    layout, pieces, done = _Layout(raw), list[bytes | memoryview](), 0
    word = layout.word
    for at, length in sorted(layout.subheaders()):
        if raw[at : at + word].strip(b"\0").startswith(_ROW_SIZES):
            if length > _DELETED_ROWS * word and layout.integer(at + _DELETED_ROWS * word, word):
                raise DataError(
                    "The data set still holds rows that were deleted in place. Copy it in SAS, as "
                    "with `data new; set old; run;`, and read the copy."
                )
        elif layout.integer(at, word, signed=True) == _NAMES and at >= done:
            whole = min(length - word, 0xFFFF).to_bytes(2, layout.order)
            pieces += [memoryview(raw)[done : at + word], whole]
            done = at + word + 2
    return b"".join([*pieces, memoryview(raw)[done:]])
