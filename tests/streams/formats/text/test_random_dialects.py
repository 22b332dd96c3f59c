"""Tables written in random dialects come back as they were, and random damage never gives a traceback."""

import contextlib
import gzip
from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import streams
from tests.streams.support import read

START = datetime(2021, 12, 27, 7, 30)
# Each writes row k's time; the steps are in the unit that the reader should choose.
CLOCKS = [
    (lambda k: f"{k * 0.25:.2f}", 0.25),
    (lambda k: str(1_700_000_000_000_000_001 + 1000 * k), 1e-6),
    (lambda k: (START + timedelta(seconds=90 * k)).isoformat(), 90),
    (lambda k: f"{START + timedelta(hours=k):%Y-%m-%d %H:%M:%S}+02:00", 3600),
    (lambda k: f"{START + timedelta(k):%d/%m/%Y}", 1),
    (lambda k: f"{START + timedelta(k):%m/%d/%Y}", 1),
    (lambda k: f"{1990 + k // 12}-{k % 12 + 1:02}", 1),
]


@st.composite
def tables(draw):
    def pick(*choices):
        return draw(st.sampled_from(choices))

    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    n, d = draw(st.integers(20, 60)), draw(st.integers(1, 3))
    delimiter, number = pick(",", ";", "\t", " ", "   ", ", "), pick("{:.4f}", "{:.6e}", "{!r}")
    spaced = delimiter.isspace() and delimiter != "\t"
    comma, quoted = pick(False, True), pick(False, False, True)
    quoted |= comma and "," in delimiter
    clock, step = pick(*CLOCKS)
    hole = pick(".", "NA", "NaN", "null", "#N/A", *([] if spaced else [""]))
    x = np.array([[float(number.format(v)) for v in row] for row in (rng.normal(size=(n, d)) * 50).tolist()])
    x[:-1][rng.random((n - 1, d)) < pick(0, 0.1)] = np.nan
    place, names = draw(st.integers(0, d)), ["x", "Größe", "z"][:d]

    def line(values, time):
        cells = [*values[:place], time, *values[place:]]
        cells = [f'"{cell}"' if quoted or (spaced and " " in cell) else cell for cell in cells]
        return delimiter.join(cells) + trailing

    def written(text):
        return text.replace(".", ",") if comma else text

    trailing = pick("", delimiter)
    rows = [
        line([hole if np.isnan(v) else written(number.format(v)) for v in row], written(clock(k)))
        for k, row in enumerate(x.tolist())
    ]
    if pick(False, True):
        rows.reverse()
    for _ in range(pick(0, 3)):
        rows.insert(rng.integers(1, len(rows)), pick("", "# paused, 1, 2"))
    above = list(pick([], ["Bead experiment no. 4", ""], ["# made by hand", "# 3 beads"]))
    if headed := pick(True, True, False):
        above.append(line([pick(str.lower, str.upper)(name) for name in names], pick("t", "Time", "DATE")))
        if pick(False, True):
            above.append(line(["µm"] * d, "-"))
    end = pick("\n", "\r\n", "\r")
    text = end.join(above + rows) + pick(end, end * 3)
    content = text.encode(pick("utf-8", "utf-8-sig", "utf-16", "cp1252", "utf-16-le"), "replace")
    options = pick({}, {"columns": names}) if headed else {}
    return pick(bytes, gzip.compress)(content), options, x, step


@settings(max_examples=200)
@given(tables())
def test_random_dialects_read_back(tmp_path, case):
    content, options, expected, step = case
    x, t, _ = read(tmp_path, content, **options)
    np.testing.assert_array_equal(x, expected)
    np.testing.assert_allclose(t, step * np.arange(len(x)), rtol=1e-12)


@pytest.mark.long
@settings(max_examples=120)
@given(
    tables(), st.lists(st.tuples(st.integers(0, 400), st.integers(0, 30), st.binary(max_size=4)), max_size=4)
)
def test_damage_gives_samples_in_order_or_a_source_error(tmp_path, case, edits):
    content = bytearray(case[0])
    for position, length, insert in edits:
        content[position : position + length] = insert
    with contextlib.suppress(streams.SourceError):
        x, t, _ = read(tmp_path, bytes(content))
        assert np.all(np.diff(t) >= 0) and not np.isinf(x).any()
