"""Quoted cells that hold line breaks."""

import re

import numpy as np

_MOST_LINES = 100  # in one row
_MARK = re.compile(rb"[,;|\t]")
# A quote opens a cell only at its start, and closes it only at its end.
_CELL = re.compile(rb'(?<![^,;|\t]) *"((?:[^"]++|"")*+)(?:"(?= *[,;|\t\n])|\Z)')
_STARTS_AS_ROW = re.compile(rb"\n *[-+]?\.?\d[^\n]*")


def unwrapped(data: bytes) -> tuple[bytes, bool]:
    """Whole lines with spaces for the breaks within cells, and whether they end in a cell that is still open.

    Blank lines before such a row make up for its breaks, so all other lines keep their numbers.
    """
    if b'"' not in data:
        return data, False
    codes = np.frombuffer(data, np.uint8)
    quotes, ends = (np.flatnonzero(codes == ord(mark)) for mark in '"\n')
    odd = np.flatnonzero(np.diff(np.searchsorted(quotes, ends), prepend=0) % 2).tolist()
    lines, done = data.splitlines(keepends=True) if odd else [data], 0
    for i in odd:
        if i < done or _breaks(lines[i]) is not None:
            continue
        breaks = _breaks(b"".join(lines[i : i + _MOST_LINES]))
        if breaks is None and i + _MOST_LINES > len(lines):
            return b"".join(lines), True
        if breaks:
            done = i + breaks + 1
            lines[i:done] = [b"\n"] * breaks + [b"".join(lines[i:done]).replace(b"\n", b" ", breaks)]
    return b"".join(lines), False


def _breaks(text: bytes) -> int | None:
    """How many line breaks the cells of the first row hold; None if the text ends in one of them."""
    breaks = 0
    for cell in _CELL.finditer(text):
        if text.count(b"\n", 0, cell.start()) > breaks:
            break
        # A stray quote must not swallow the rows that follow it.
        marks = max(len(_MARK.findall(text, 0, cell.start())), 1)
        if any(len(_MARK.findall(line)) >= marks for line in _STARTS_AS_ROW.findall(cell[1])):
            return 0
        if cell.end() == len(text):
            return None
        breaks += cell[1].count(b"\n")
    return breaks
