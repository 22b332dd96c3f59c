"""Names over units, line breaks within cells, and tabs mixed with spaces."""

import csv
import io

import numpy as np
import pytest

import streams
from streams.formats.text import file
from tests.streams.support import gather, read, refusal, write

N = 200
ROWS = np.c_[np.arange(N) * 500, np.round(np.random.default_rng(0).normal(size=(N, 2)), 3)]
BODY = "".join(f"{t:g},{x},{y}\n" for t, x, y in ROWS)


@pytest.mark.parametrize(
    "head",
    [
        "#time,x,y\n#ms,psu,m\n",
        "# time,x,y\n# ms,m,m/s\n",
        "#time,x,y\nms,m,m\n",
        "time,x,y\n#ms,m,m\n",
        '"time\n(ms)",x,y\n',
        "time (ms),x,y\nSerial,A17,\nOwner,Bob,\n,Mode,fast\nUnit,mg,\nSite,K,\n",
    ],
)
def test_names_are_told_from_units_and_settings(tmp_path, head):
    x, t, report = read(tmp_path, head + BODY, time_unit="s")
    np.testing.assert_array_equal(np.c_[1000 * t, x], ROWS)
    assert report.columns == ("x", "y")


def test_a_position_that_took_the_units_for_names_goes_on(tmp_path):
    body = BODY.replace(",", " ")
    source = streams.open(write(tmp_path, "#sec psu m\n" + body), columns="psu", chunk_size=50)
    next(iter(source))
    position = source.state_dict()
    del position["settings"]["--missing"], position["anchor"]["series"]["strays"]  # as it was released
    path = write(tmp_path, "#time x y\n#sec psu m\n" + body)
    for start in (50, 100):
        source = streams.open(path, columns="psu", chunk_size=50)
        source.load_state_dict(position)
        assert next(iter(source)).x[:, 0].tolist() == ROWS[start : start + 50, 1].tolist()
        position = source.state_dict()


@pytest.mark.parametrize("piece", [1 << 20, pytest.param(37, marks=pytest.mark.long)])
@pytest.mark.parametrize("dialect", [{}, {"delimiter": ";", "quoting": csv.QUOTE_ALL}, {"delimiter": "\t"}])
def test_a_quoted_cell_may_hold_line_breaks(tmp_path, monkeypatch, dialect, piece):
    monkeypatch.setattr(file, "PIECE_BYTES", piece)
    notes = ["ok", 'cleaned,\nthen "reset"', "a\n\n# b\n2 more\n", '5" pipe']
    csv.writer(text := io.StringIO(), **dialect).writerows(
        [
            ["t", "note", "x", "more"],
            *([t, notes[k % 4], x, notes[k % 3]] for k, (t, x, _) in enumerate(ROWS)),
        ]
    )
    source = streams.open(path := write(tmp_path, text.getvalue().rstrip()), chunk_size=7)
    chunks = iter(source)
    first = [next(chunks) for _ in range(5)]
    (again := streams.open(path)).load_state_dict(source.state_dict())
    x, t = gather([*first, *again])
    np.testing.assert_array_equal(np.c_[t, x], ROWS[:, :2])


def test_lines_keep_their_numbers_and_a_stray_quote_swallows_no_row(tmp_path):
    text = 't,x,note\n0,1.5,"a\nb"\n1,2.5,ok\n2,0.5,ok\n'
    assert "line 6, column 'x'" in refusal(tmp_path, text + "3,oops,ok\n4,1.0,ok\n")
    assert "line 6 leaves a quote open" in refusal(
        tmp_path, text + '3,1.0,"\n4,2.0,ok\n5,1.0,"\n' + "6,1,ok\n" * 9
    )
    assert read(tmp_path, '"t\n(s)",x,y\n' + BODY, header=1)[2].columns == ("x", "y")


def test_a_null_in_a_note_does_no_harm_and_a_number_in_brackets_is_explained(tmp_path):
    text = "t,x,y,note\n" + BODY.replace("\n", ",ok\n")
    assert read(tmp_path, text.replace("ok", "o\0k", 1))[0].tolist() == ROWS[:, 1:].tolist()
    assert "with no unit or brackets" in refusal(tmp_path, text + "100000,(0.5),1,ok\n")


FORMS = ["{}\t{}\t{}", "{} {}\t{}", "{}\t\t{}\t\t{}", "\t{}  {} \t{}", "{} {}\t{}\t", "\t{}\t{}\t{}"]


@pytest.mark.parametrize("head", ["", "t\tx\ty\n", "t \tx y\n"])
@pytest.mark.parametrize("turn", [20, N - 5])
def test_tabs_and_spaces_may_be_mixed_and_change(tmp_path, head, turn):
    for first, last in zip(FORMS, FORMS[1:] + FORMS[:1], strict=True):
        lines = [(first if k < turn else last).format(*row) + "\n" for k, row in enumerate(ROWS)]
        x, t, _ = read(tmp_path, head + "".join(lines))
        np.testing.assert_array_equal(np.c_[t, x], ROWS, repr((first, last)))


def test_a_short_row_is_not_spread_over_named_columns(tmp_path):
    text = "t\tlate\tx\n" + "".join(f"{t}\t\t{x}\n" for t, x, _ in ROWS)
    assert "has 2 fields" in refusal(tmp_path, text + "1e5\t1.5\n2e5\t1.5\t2.5\n")


def test_tabs_still_mark_the_empty_cells_of_sensors_that_take_turns(tmp_path):
    x, _, _ = read(tmp_path, "t\ta\tb\n" + "".join(f"{k}\t1.{k}\t\n{k}.5\t\t2.{k}\n" for k in range(5)))
    np.testing.assert_array_equal(x[:2], [[1, np.nan], [np.nan, 2]])
