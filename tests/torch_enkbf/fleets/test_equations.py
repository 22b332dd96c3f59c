import numpy as np
import pytest

import streams
import torch_enkbf as enkbf
from tests.torch_enkbf.rooms import KNOWN, fed, record, room, write

TWO = KNOWN.replace('indoor = "air"', 'indoor = "air"\nwall = "wall"')


def walls(result):
    return result.table["state:wall_mean"].to_pylist()


def test_each_files_columns_are_found_by_name_and_a_rerun_skips_only_the_same_equations(tmp_path):
    records = [record(equations := room(tmp_path, KNOWN), 40, seed) for seed in (0, 1)]
    paths = [write(tmp_path / "a.csv", records[0]), write(tmp_path / "b.csv", records[1], "indoor,t,heater")]

    def run(text):
        return enkbf.fleet(
            enkbf.StateSpace(room(tmp_path, text)), paths, streams.open, out=tmp_path / "out.csv"
        )

    result = run(KNOWN)
    assert walls(result) == pytest.approx([fed(equations, data).estimate()["wall"].mean for data in records])
    assert not any("diffusion" in name for name in result.table.column_names)
    assert [run(KNOWN).reused, run(KNOWN.replace("0.05", "0.06")).reused] == [2, 0]


def test_tracks_keep_their_errors(tmp_path):
    data = record(equations := room(tmp_path, KNOWN), 40)
    data |= {"id": np.arange(40) % 2, "bar": np.linspace(0.1, 1, 40)}
    path = write(tmp_path / "a.csv", data, "id,t,bar,heater,indoor")
    result = enkbf.fleet(enkbf.StateSpace(equations), path, streams.Tracks, group_by="id", errors="bar")
    tracks = [{name: values[first::2] for name, values in data.items()} for first in (0, 1)]
    assert walls(result) == pytest.approx(
        [fed(equations, each, each["bar"]).estimate()["wall"].mean for each in tracks]
    )


def test_t_in_a_formula_counts_from_a_dated_files_first_row(tmp_path):
    (path := tmp_path / "a.csv").write_text("date,y\n2024-01-01,0\n2024-01-02,1\n2024-01-03,2\n")
    equations = enkbf.Equations(
        {"wall": "-wall"}, noise={"wall": 1}, observe={"y": "wall + t"}, parameters={}
    )
    assert walls(enkbf.fleet(enkbf.StateSpace(equations), path, streams.open)) == pytest.approx([0], abs=1e-6)


def test_a_source_whose_columns_are_crossed_is_refused(tmp_path):
    path = write(tmp_path / "a.csv", record(room(tmp_path, KNOWN), 40))
    filt = enkbf.StateSpace(room(tmp_path, TWO))
    result = enkbf.fleet(filt, path, lambda path: streams.open(path, inputs="heater"))
    assert "open it with columns=['indoor', 'wall']" in result.table["error"][0].as_py()


def test_pooling_is_refused_before_any_work(tmp_path):
    path = write(tmp_path / "a.csv", record(equations := room(tmp_path, KNOWN), 40))
    with pytest.raises(ValueError, match="cannot be merged or pooled"):
        enkbf.fleet(enkbf.StateSpace(equations), path, lambda path: pytest.fail("it was opened"), pool=True)
    built = enkbf.fleet(lambda dim: enkbf.StateSpace(equations), path, streams.open, pool=True)
    assert "cannot be merged or pooled" in built.table["error"][0].as_py()
