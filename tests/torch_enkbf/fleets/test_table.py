import csv
import os
from pathlib import Path

import numpy as np
import pyarrow.parquet
import pytest
from hypothesis import given
from hypothesis import strategies as st

import streams
import torch_enkbf as enkbf
from tests.torch_enkbf.fleets.support import DT, column, ou_filter, ou_tracks, write_tracks
from torch_enkbf.fleets.table import as_text

FORMULAS = ["=1+1", "+A1", "-2+x", "@SUM(A1)", "\t=A1", "\r=A1", " =A1", "＝A1", "#N/A", "'quoted"]
CONVERTED = ["001", "1e5", "1.5E-3", "3/4", "2024-01-05", "2024-01-05T10:00Z", "12:30 PM", "5%", "$5", "(7)"]
CONVERTED += ["MAR1", "Sept2", "1-Dec", "TRUE"]
PLAIN = ["data/001.csv", "001.csv", "bead 7", "e5", "./a.csv", "a=b", 'a,"b"\nc', "µm", "mars1", "s", "min"]


def read_csv(path):
    with Path(path).open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.long
def test_names_stay_text_in_a_csv_and_are_untouched_elsewhere():
    names = FORMULAS + CONVERTED + PLAIN
    for out in ("out.csv", "out.parquet"):
        result = enkbf.fleet(ou_filter(dt=DT), dict.fromkeys(names, ou_tracks(1)[0]), out=out, workers=1)
    assert [row["source"] for row in read_csv("out.csv")] == [
        f"'{name}" for name in FORMULAS + CONVERTED
    ] + PLAIN
    assert column(result, "source") == names and pyarrow.parquet.read_table("out.parquet").equals(
        result.table
    )


@pytest.mark.parametrize(("method", "checked"), [(enkbf.Auto(), "true"), (enkbf.Ito(), "false")], ids=repr)
def test_the_last_column_says_whether_settled_was_checked(method, checked):
    sources = {"good": ou_tracks(1, 5000)[0], "bad": np.full((5, 1), np.inf)}
    result = enkbf.fleet(ou_filter(dt=DT, method=method), sources, out="out.csv", workers=1)
    found = {row["source"]: (row["status"], row["checked"]) for row in read_csv("out.csv")}
    assert found == {"good": ("settled", checked), "bad": ("failed", "")}
    assert result.table.column_names[-2:] == ["error", "checked"]


def test_parameter_names_and_errors_are_text_too_and_numbers_lose_no_digit():
    def refuse(path):
        if path.name == "t1.csv":
            raise ValueError("=cell")
        return streams.open(path)

    write_tracks(2)
    filt = enkbf.EnKBF(enkbf.models.Basis(lambda x: x[..., None], 1, ["-x"]))
    result = enkbf.fleet(filt, "data", refuse, out="new/folder/out.csv", workers=1)
    good, bad = read_csv("new/folder/out.csv")
    assert float(good["'-x_mean"]) == column(result, "-x_mean")[0] < 0
    assert (bad["error"], bad["'-x_mean"], good["error"]) == ("'=cell", "", "")


def test_the_diffusion_has_a_column_an_entry_and_warnings_are_kept():
    x = ou_tracks(1)[0]
    filt = enkbf.EnKBF(enkbf.models.Linear(2), dt=DT, diffusion=[[2.0, 0.5], [0.5, 1.0]])
    (row,) = enkbf.fleet(filt, {"twins": np.hstack([x, x])}, workers=1).table.to_pylist()
    assert [row[f"diffusion_{entry}"] for entry in ("0_0", "0_1", "1_1")] == [2.0, 0.5, 1.0]
    assert "cannot tell these parameters apart" in row["warnings"]


def test_a_file_name_that_is_not_utf8_is_fitted():
    write_tracks(1)
    try:
        Path("data/t0.csv").rename(os.fsdecode(b"data/\xb5m.csv"))
    except OSError:
        pytest.skip("this file system takes only UTF-8")
    assert column(enkbf.fleet(ou_filter(), "data", streams.open, out="out.csv"), "samples") == [100]


@pytest.mark.long
@given(st.text(min_size=1) | st.floats(allow_nan=False, allow_infinity=False).map(str) | st.dates().map(str))
def test_any_text_can_be_recovered_and_none_is_a_formula_or_a_number(text):
    cell = as_text(text)
    assert cell.removeprefix("'") == text
    assert cell[0] not in "=+-@\t\r" and not cell.replace(".", "").replace("-", "").isdigit()
