from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

import streams
from tests.torch_enkbf.cli.harness import write_csv


@pytest.fixture
def two_scale_csv():
    return write_csv("two.csv", *next(iter(streams.TwoScale(duration=250, dt=0.004))))


def test_it_suggests_a_step_that_cures_subsampling(cli, two_scale_csv):
    result = cli("scales", two_scale_csv, "--json", "--no-plot").json
    assert not Path("scales.png").exists()
    assert [row["step"] for row in result["steps"]][:3] == pytest.approx([0.004, 0.008, 0.016])
    assert result["steps"][0]["h"] > 20 * result["steps"][0]["noise"]

    def error(step):
        fit = cli("run", two_scale_csv, "--method", f"subsampled:{step}", "--json", "--no-tensorboard").json
        return abs(fit["parameters"]["A_0_1"]["mean"] - 0.5)

    assert error(result["suggested_step"]) < 0.2 < 0.5 < error(0.004)


@pytest.mark.long
def test_the_marked_delay_is_the_estimate_of_run(cli, two_scale_csv):
    rows = cli("scales", two_scale_csv, "--json").json["delays"]
    (index,) = [index for index, row in enumerate(rows) if row["chosen"]]
    chosen, following = rows[index : index + 2]
    fit = cli("run", two_scale_csv, "--json", "--no-tensorboard").json
    assert chosen["lag"] == pytest.approx(fit["lag"])
    for name, entry in fit["parameters"].items():
        pooled = (chosen["parameters"][name]["mean"] + following["parameters"][name]["mean"]) / 2
        assert pooled == pytest.approx(entry["mean"], abs=0.05 * entry["std"])


@pytest.mark.parametrize("flags", [(), ("--no-offset",)])
def test_it_prints_both_tables_and_draws(cli, ou_csv, flags):
    result = cli("scales", ou_csv, *flags)
    assert result.code == 0
    assert result.out.count("<- suggested") == result.out.count("<- auto") == 1
    assert "--method subsampled:0.01 " in result.out
    assert "stays biased" not in result.err
    assert imread("scales.png").std() > 0.05


def test_white_noise_has_no_good_step(cli):
    noise = write_csv("noise.csv", np.random.default_rng(0).normal(size=(5000, 1)), np.arange(5000))
    result = cli("scales", noise)
    assert result.code == 0
    assert "subsampling stays biased" in result.err


def test_refusals(cli, ou_csv, ou_path):
    x, t = ou_path
    assert "--plot" in cli("scales", ou_csv, "--plot", "nowhere/scales.png").refusal
    assert "--plot" in cli("scales", ou_csv, "--plot", "scales.txt").refusal
    assert "70" in cli("scales", write_csv("short.csv", x[:20], t[:20])).refusal
    assert "never change" in cli("scales", write_csv("flat.csv", 0 * x[:500], t[:500])).refusal


def test_the_optical_trap(cli, real_data):
    result = cli("scales", real_data / "optical_trap.csv", "--dt", 0.00066667, "--json").json
    rates = [row["parameters"]["rate"]["mean"] for row in result["delays"]]
    assert rates[0] > 230 > 180 > rates[-1]
