import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

from torch_enkbf.cli.reproduce import experiment

# m_T and p_T from an independent implementation over 10⁴ other paths: the paper's step, then sqrt.
REFERENCE = {
    ("subsampled", "ou"): [(1.058, 0.174), (1.052, 0.173)],
    ("ito", "ou"): [(1.135, 0.200), (1.075, 0.182)],
    ("midpoint", "ou"): [(1.102, 0.191), (1.078, 0.187)],
    ("filtered", "ou"): [(1.071, 0.189), (1.071, 0.189)],
    ("subsampled", "two-scale"): [(1.036, 0.176), (1.031, 0.175)],
    ("ito", "two-scale"): [(-0.706, 0.473), (-0.705, 0.447)],
    ("rough-path", "two-scale"): [(1.158, 0.226), (1.098, 0.206)],
    ("midpoint", "two-scale"): [(1.028, 0.182), (1.003, 0.178)],
    ("filtered", "two-scale"): [(1.061, 0.193), (1.061, 0.193)],
}


@pytest.mark.long
def test_a_small_run_gives_the_table_and_the_figures(cli):
    result = cli("reproduce", "--paths", 200, "--workers", 1, "--out", "here", "--json").json
    assert result == json.loads(Path("here/table.json").read_text())
    assert len(result["cells"]) == 2 * len(REFERENCE)
    offsets = []
    for cell in result["cells"]:
        mean, variance = REFERENCE[cell["scheme"], cell["data"]][cell["innovation"] == "sqrt"]
        assert cell["mean_error"] == pytest.approx((variance / 200) ** 0.5, rel=0.3)
        assert cell["mean"] == pytest.approx(mean, abs=3.5 * cell["mean_error"])
        assert cell["variance"] == pytest.approx(variance, abs=3.5 * cell["variance_error"])
        if mean > 0:
            offsets.append(cell["mean"] - mean)
    # The cells share their paths, and so most of their error: they differ as the reference's do.
    assert np.ptp(offsets) < 0.04
    np.testing.assert_allclose(result["correction"], [[1.067, 1.834], [-1.832, 1.067]], atol=0.04)
    np.testing.assert_allclose(list(result["h"].values()), [14.6, 1.04, 0.30], rtol=0.05, atol=0.3)
    for name in ("figure-1", "figure-2", "figure-3", "filtered"):
        assert imread(f"here/{name}.png").std() > 0.05


def totals_of(estimates):
    powers = np.broadcast_to((estimates[:, None] ** np.arange(1, 6)).sum(0), (len(experiment.CELLS), 1, 5))
    return experiment.Totals(len(estimates), powers, np.zeros((2, 2)), np.zeros((3, 2, 2)))


def test_sums_give_the_moments_and_their_errors():
    estimates = np.random.default_rng(0).normal(1, 2, 40_000)
    curves = (totals_of(estimates[:1000]) + totals_of(estimates[1000:])).curves(experiment.CELLS[0])
    np.testing.assert_allclose([curves.mean, curves.variance], [[estimates.mean()], [estimates.var(ddof=1)]])
    np.testing.assert_allclose(
        [curves.mean_error, curves.variance_error], [[2 / 200], [4 * 2**0.5 / 200]], 0.05
    )


def test_jobs_cover_each_seed_once_and_are_added_in_one_order():
    jobs = pickle.loads(pickle.dumps(experiment.jobs(1001, seed=7)))
    assert [seed for job in jobs for seed in job] == list(range(7, 1008))
    results = [(job, totals_of(np.array(job, float))) for job in jobs]
    shuffled = [results[i] for i in np.random.default_rng(0).permutation(len(results))]
    assert list(map(id, experiment.in_order(shuffled, 7))) == [id(totals) for _, totals in results]


@pytest.mark.long
def test_workers_do_not_change_the_result(cli, monkeypatch):
    monkeypatch.setattr(experiment, "_PATHS_A_JOB", 2)
    monkeypatch.setattr("torch_enkbf.cli.reproduce.figures.draw", lambda *_: {})
    alone, together = (cli("reproduce", "--paths", 3, "--workers", workers) for workers in (1, 2))
    assert alone.code == 0
    assert alone.out == together.out
    assert alone.out.count("deterministic  ") == len(REFERENCE)


def test_refusals_come_before_the_run(cli):
    Path("taken").touch()
    assert "taken" in cli("reproduce", "--out", "taken").refusal
    assert "--paths" in cli("reproduce", "--paths", 1).refusal
