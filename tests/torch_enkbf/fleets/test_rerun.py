import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import streams
import torch_enkbf as enkbf
from tests.torch_enkbf.fleets.support import (
    DT,
    column,
    opened,
    ou_filter,
    ou_tracks,
    watched_open,
    write_grouped,
    write_tracks,
)

pytestmark = pytest.mark.filterwarnings("ignore::torch_enkbf.EstimateWarning")

ALL = ["t0.csv", "t1.csv", "t2.csv"]


def again(filt=None, sources="data/*", open=watched_open, **settings):
    opened.clear()
    return enkbf.fleet(filt or ou_filter(), sources, open, **{"out": "out.csv", "workers": 1, **settings})


@pytest.fixture(autouse=True)
def three_files(in_a_new_folder):
    write_tracks(3)


def test_a_rerun_opens_nothing_and_gives_the_same():
    first, text = again(pool=True), Path("out.csv").read_bytes()
    assert opened == ALL
    used = ou_filter()
    used(ou_tracks(1)[0], torch.arange(100.0))
    second = again(used, pool=True)
    assert (opened, second.reused, Path("out.csv").read_bytes()) == ([], 3, text)
    assert second.pooled.to_dict() == first.pooled.to_dict()


def test_a_formula_is_the_same_after_it_has_been_called():
    filt = enkbf.EnKBF([torch.sin])
    again(filt)
    filt(ou_tracks(1)[0], torch.arange(100.0))
    assert again(filt).reused == 3


def test_new_changed_and_failed_files_are_done_and_gone_ones_leave():
    Path("data/bad.csv").write_text("hello\n")
    again(pool=True)
    changed = Path("data/t1.csv")
    before = changed.stat()
    changed.write_text(changed.read_text().replace(",-0.", ",-1."))
    os.utime(changed, ns=(before.st_atime_ns, before.st_mtime_ns))
    Path("data/t2.csv").rename("data/t3.csv")
    result = again(pool=True)
    assert opened == ["bad.csv", "t1.csv", "t3.csv"]
    fresh = again(pool=True, out=None)
    assert result.table.equals(fresh.table) and result.pooled.to_dict() == fresh.pooled.to_dict()


def test_a_file_that_has_gone_bad_loses_its_old_row():
    again(pool=True)
    Path("data/t1.csv").write_text("hello\n")
    result = again(pool=True)
    assert column(result, "samples") == [100, None, 100] and result.pooled.samples == 200


def scaled(a):
    return enkbf.EnKBF(enkbf.models.ScaledLinear([[a]]))


def basis(power):
    return enkbf.EnKBF(enkbf.models.Basis(lambda x: x[..., None] ** power, 1, ["a"]))


@pytest.mark.parametrize(
    "settings",
    [
        lambda v: {"dt": v},
        lambda v: {"filt": ou_filter(method=enkbf.Subsampled(v * DT))},
        lambda v: {"filt": ou_filter(prior=torch.distributions.Normal(0.0, float(v)))},
        lambda v: {"filt": ou_filter(max_gap=v)},
        lambda v: {"filt": scaled(v)},
        lambda v: {"filt": basis(v)},
        lambda v: {"open": lambda path: watched_open(path, dt=v)},
    ],
)
def test_other_options_redo_everything_and_equal_ones_nothing(settings):
    assert [again(sources="data/t0.csv", **settings(v)).reused for v in (1, 1, 3)] == [0, 1, 0]


def test_pooling_later_fits_again_for_the_sums_but_not_the_other_way():
    again()
    assert again(pool=True).pooled.samples == 300 and opened == ALL
    assert again().reused == 3


def test_an_interrupted_run_keeps_what_it_did():
    def stop(done, total):
        if done == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        again(pool=True, progress=stop)
    assert again(pool=True).pooled.samples == 300 and opened == ["t2.csv"]


def test_tracks_resume_within_a_file_and_a_done_file_is_not_read():
    def stop(done, total):
        raise KeyboardInterrupt

    write_grouped("all.csv", ou_tracks(3), "abc")
    settings = {"sources": "all.csv", "open": watched_open, "group_by": "id", "pool": True}
    with pytest.raises(KeyboardInterrupt):
        again(**settings, progress=stop)
    assert again(**settings).reused == 1 and opened == ["all.csv"]
    result = again(**settings)
    assert (result.reused, opened, result.pooled.samples) == (3, [], 300)


def test_arrays_are_known_by_their_contents():
    a, b, c = ou_tracks(3)
    again(ou_filter(dt=DT), {"a": a, "b": b}, None)
    assert again(ou_filter(dt=DT), {"a": a.copy(), "b": c}, None).reused == 1


def test_other_sources_in_a_dict_are_always_redone_and_need_not_pickle():
    for _ in range(2):
        sources = {"file": streams.open("data/t0.csv"), "lazy": (c for c in streams.open("data/t1.csv"))}
        result = again(sources=sources, open=None, workers=2)
        assert (result.reused, column(result, "samples")) == (0, [100, 100])


SCRIPT = """
import torch
import torch_enkbf as enkbf
from torch_enkbf.fleets.stamps import fingerprint

class Powers(torch.nn.Module):
    top = 2

    def __init__(self):
        super().__init__()
        self.words = {"a", "b", "c", "d"}

    def forward(self, x):
        return torch.cat([x, x**self.top], -1)

for Powers.top in (2, 3):
    print(fingerprint(enkbf.EnKBF(enkbf.models.Features(Powers(), 1), prior=torch.distributions.Normal(0.0, 1.0))))
"""


@pytest.mark.long
def test_a_scripts_own_model_has_the_same_stamp_in_every_process(capsys):
    exec(SCRIPT, {"__name__": "__main__", "__package__": None})
    ours = capsys.readouterr().out.split()
    assert subprocess.check_output([sys.executable, "-c", SCRIPT], text=True).split() == ours
    assert ours[0] != ours[1]


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
def test_tables_and_records_are_never_inputs(suffix):
    out = Path(f"data/out{suffix}")
    out.touch()
    again(out=out)
    assert opened == ALL
    shutil.copy(out, f"data/older{suffix}")
    result = again(sources=["data/*", "data/.*", out], out=out)
    assert (len(result.table), result.reused) == (3, 3)


def test_a_damaged_record_is_made_anew():
    again()
    Path(".out.csv.record").write_bytes(b"damaged" * 100)
    with pytest.warns(UserWarning, match="damaged"):
        assert again().reused == 0
    assert again().reused == 3


def test_two_fleets_cannot_write_one_table():
    with pytest.raises(ValueError, match="another fleet"):
        again(progress=lambda *_: again())


def test_another_version_redoes_everything_and_the_table_keeps_its_mode(monkeypatch):
    again()
    Path("out.csv").chmod(0o600)
    monkeypatch.setattr("torch_enkbf.fleets.run.__version__", "99")
    assert again().reused == 0 and Path("out.csv").stat().st_mode & 0o777 == 0o600
