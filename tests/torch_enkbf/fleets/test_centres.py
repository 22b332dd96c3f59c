"""Tracks with levels, or dates, of their own."""

import numpy as np
import pytest

import streams
import torch_enkbf as enkbf
from tests.streams.formats.containers.writers import netcdf4
from tests.torch_enkbf.cli.harness import strict
from tests.torch_enkbf.fleets.support import DT, RATE, ou_filter, ou_tracks, write_grouped
from torch_enkbf.cli import main
from torch_enkbf.fleets.centres import Spread, centred, levels_differ

pytestmark = pytest.mark.filterwarnings("ignore::torch_enkbf.EstimateWarning")


def scattered(count, relaxations, seed=0):
    """Tracks of 10 samples a relaxation time, about levels that lie far apart."""
    return ou_tracks(count, 50 * relaxations, seed)[:, ::5] + 30.0 * np.arange(count)[:, None, None]


def pooled(tracks, **settings):
    return enkbf.fleet(ou_filter(dt=5 * DT), dict(enumerate(tracks)), pool=True, workers=1, **settings).pooled


def test_the_warning_leads_to_the_rate(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_grouped("spots.csv", scattered(12, 20), range(12))  # whose clock runs five times too slowly
    command = ["fleet", "spots.csv", "--group-by", "id", "--pool", "--json", "--workers", "1"]
    assert main(command) == 0
    assert "--centre" in capsys.readouterr().err
    assert main([*command, "--centre"]) == 0
    out, err = capsys.readouterr()
    rate = strict(out)["parameters"]["rate"]
    assert rate["lower"] < 5 * RATE < rate["upper"] < 8 * RATE
    assert "centr" not in err and strict(out)["fleet"]["reused"] == 0


def test_a_centre_does_not_depend_on_chunks_and_leaves_out_missing_values():
    x = np.c_[ou_tracks(1)[0], np.arange(100.0)]
    x[:50, 1] = np.nan
    parts = np.concatenate([part for part, _ in centred((part, None) for part in np.split(x, [0, 7, 60]))])
    np.testing.assert_allclose(parts, next(centred([(x + 1000, None)]))[0], atol=1e-9)
    assert (x - parts)[-1, 1] == pytest.approx(74.5 - np.arange(50).std())


def test_a_forced_model_is_not_centred():
    model = enkbf.models.Forced(enkbf.models.OrnsteinUhlenbeck(), trend=1)
    with pytest.raises(ValueError, match="--model modes"):
        enkbf.fleet(enkbf.EnKBF(model, dt=1), {"a": np.zeros(9)}, centre=True)


def test_files_in_nanoseconds_pool_their_cycle_in_phase(tmp_path):
    for k, noise in enumerate(ou_tracks(4, 2000)[:, ::10, 0]):
        hours = 6 * k + np.arange(200)
        time = hours * 3600 * 10**9, {"units": "nanoseconds since 2020-01-01"}
        netcdf4(tmp_path / f"{k}.nc", {"time time": time, "x time": noise + 3 * np.cos(hours * np.pi / 12)})
    filt = enkbf.EnKBF(enkbf.models.Forced(enkbf.models.OrnsteinUhlenbeck(), cycles=[24]))
    result = enkbf.fleet(filt, tmp_path, streams.open, pool=True, workers=1, time_unit="h")
    assert result.pooled["cycle:24:amplitude"].mean == pytest.approx(3, abs=0.3)


@pytest.mark.long
def test_tracks_too_short_to_centre_get_a_warning():
    with pytest.warns(UserWarning, match="last only"):
        pooled(scattered(100, 2), centre=True)


@pytest.mark.long
def test_centred_intervals_cover():
    intervals = [pooled(scattered(20, 10, seed), centre=True)["rate"] for seed in range(100)]
    assert 89 <= sum(rate.lower < RATE < rate.upper for rate in intervals) <= 99


@pytest.mark.long
@pytest.mark.parametrize("relaxations", [1, 4, 20])
@pytest.mark.parametrize("count", [2, 40])
def test_tracks_with_one_level_seldom_get_the_warning(count, relaxations):
    def moments(x):
        list((spread := Spread()).watching([(x, None)]))
        return spread.moments()

    fleets = (ou_tracks(count, 50 * relaxations, seed) for seed in range(200))
    assert sum(bool(levels_differ([moments(x) for x in tracks])) for tracks in fleets) <= 6
