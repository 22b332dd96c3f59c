"""A fleet's folder of any release carries on.

Each pooled.tar.xz is the folder that `torch-enkbf fleet data --pool` left: in v1 by release 0.1, and in v2 by 0.2.
"""

import sqlite3
import tarfile
from contextlib import closing
from pathlib import Path

import pytest

import streams
import torch_enkbf as enkbf
from tests.torch_enkbf.cli.harness import strict
from tests.torch_enkbf.fleets.support import ou_filter
from torch_enkbf.cli import main
from torch_enkbf.fleets.fitting import pack, unpack

pytestmark = pytest.mark.filterwarnings("ignore::torch_enkbf.EstimateWarning")

HERE = Path(__file__).resolve().parent


@pytest.fixture(autouse=True, params=sorted(folder.name for folder in HERE.glob("v*")))
def old_folder(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with tarfile.open(HERE / request.param / "pooled.tar.xz") as archive:
        archive.extractall(filter="data")


def in_the_record(statement):
    with closing(sqlite3.connect(".fleet.csv.record")) as database, database:
        return database.execute(statement).fetchall()


def test_the_folder_carries_on(capsys):
    def run(*flags):
        assert main(["fleet", "data", "--pool", "--json", "--workers", "1", *flags]) == 0
        out, err = capsys.readouterr()
        assert "damaged" not in err
        return strict(out)

    carried_on, fresh = run(), run("--out", "fresh.csv")
    assert carried_on["parameters"] == fresh["parameters"] and carried_on["samples"] == 200
    assert Path("fleet.csv").read_bytes() == Path("fresh.csv").read_bytes()
    assert run()["fleet"]["reused"] == 2


def test_the_recorded_sums_are_still_read():
    pooled, track = ou_filter(), ou_filter()
    for (state,) in in_the_record("SELECT state FROM results"):
        track.load_state_dict(unpack(pack(unpack(state))))
        pooled.merge(track)
    fresh = enkbf.fleet(ou_filter(), "data", streams.open, pool=True, workers=1).pooled
    assert pooled.estimate().samples == 200
    assert pooled.estimate().mean.tolist() == pytest.approx(fresh.mean.tolist(), rel=1e-6)


def test_damaged_sums_are_named():
    settings = {"out": "fleet.csv", "pool": True, "workers": 1}
    enkbf.fleet(ou_filter(), "data", streams.open, **settings)
    in_the_record("UPDATE results SET state = substr(state, 1, 500)")
    with pytest.raises(ValueError, match="damaged; delete the hidden record"):
        enkbf.fleet(ou_filter(), "data", streams.open, **settings)
