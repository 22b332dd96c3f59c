"""The bad values and the copied columns that ``fit`` leaves out."""

import json
import shlex

import numpy as np
import pandas as pd
import pytest
import torch

import torch_enkbf as enkbf
from tests.torch_enkbf.fitting.test_fit import COUNT, DT, T, about, mode
from torch_enkbf.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::torch_enkbf.EstimateWarning")
SCATTERED = np.random.default_rng(0).choice(COUNT, 100, replace=False)
RUNS = (np.arange(500, COUNT, 1500)[:, None] + np.arange(5)).ravel()


@pytest.mark.parametrize(
    ("rows", "values"),
    [
        ([9000, 9001], -999),
        (SCATTERED, -999),
        ([0], 70),
        ([COUNT - 1], 70),
        ([5000], 1e20),
        (RUNS, 0),
        (range(5), -999),
        (range(COUNT - 100, COUNT), 85),
        (np.flatnonzero(np.random.default_rng(1).random(COUNT) < 0.3), 9999),
        ([776, 1554, 9000], [-999, 60, 45]),
    ],
)
def test_bad_values_are_counted_and_the_result_is_that_without_them(rows, values):
    x, size = mode(0) + 10, 777
    x[rows] = values
    result = enkbf.fit([(x[i : i + size], T[i : i + size]) for i in range(0, COUNT, size)])
    assert (result.status, result.skipped, len(result.steps)) == ("settled", len(rows), 1)
    assert f"sample {min(rows):,}," in result.steps[0]
    x[rows] = np.nan
    torch.testing.assert_close(result.mean, enkbf.fit(x, t=T).mean)


def test_a_code_is_skipped_also_where_the_series_passes_close_by():
    x = mode(0) + 2.5
    x[SCATTERED] = 0
    assert abs(np.r_[x[SCATTERED - 1], x[SCATTERED + 1]]).min() < 0.5
    assert enkbf.fit(x, DT).skipped == len(SCATTERED)


@pytest.mark.parametrize("kind", range(4))
def test_heavy_tails_jumps_and_steady_pulses_are_kept(kind):
    noise = np.random.default_rng(0).standard_t(4, COUNT)
    pulses = (50 + noise) * (np.arange(COUNT) % 200 == 9)
    x = [mode(0) + noise, noise.cumsum(), mode(0) + 500 * (T > 300), mode(0) + pulses][kind]
    assert enkbf.fit(x, DT, model=enkbf.models.OrnsteinUhlenbeck(), cycles=()).skipped == 0


def test_an_angle_is_found_among_codes():
    x = (30 * mode(0) + 350) % 360
    x[[700, 5000]] = -999
    result = enkbf.fit(x, DT)
    assert (result.skipped, result["rate"].mean) == (2, about(1)) and "as an angle" in result.steps[1]


@pytest.mark.parametrize(("value", "count"), [(-999, 1), (500, 0)])
def test_a_code_in_an_input_brings_a_warning(value, count):
    u = np.sign(mode(1))
    u[[700, 5000]] = value
    warnings = enkbf.fit(mode(0), DT, u=u, model=enkbf.models.OrnsteinUhlenbeck()).warnings
    assert sum("--missing=" in warning for warning in warnings) == count


def test_they_are_kept_on_request():
    x = mode(0)
    x[9000] = -999
    assert enkbf.fit(x, DT, outliers="keep").skipped == 0


def test_a_value_is_judged_by_its_own_column_and_its_error():
    x, model = np.column_stack([mode(0), 1000 * mode(1)]), enkbf.models.OrnsteinUhlenbeck()
    x[400, 0] = 99
    assert enkbf.fit(x, DT).skipped == 1
    own = x[:2000, 0]
    assert enkbf.fit(own, DT, model=model, errors=np.where(own == 99, 50, 0.1)).skipped == 0


@pytest.mark.parametrize("digits", [1, 12])
def test_a_column_in_other_units_is_left_out(digits):
    celsius = 15 + 4 * mode(0)
    frame = pd.DataFrame({"C": celsius, "wind": mode(1, 2.0), "F": 1.8 * celsius + 32}).round(digits)
    frame.loc[SCATTERED] = -999
    result = enkbf.fit(frame, DT)
    assert result.steps[0].startswith("Left out column F, which is a copy of column C")
    torch.testing.assert_close(result.mean, enkbf.fit(frame[["C", "wind"]], DT).mean)


def test_columns_that_are_merely_close_both_stay():
    assert enkbf.fit(np.column_stack([mode(0), mode(0) + mode(1, 3.0, 1e-3)]), DT).filter.dim == 2


@pytest.mark.parametrize("values", [-999, [-999, 300, 80]])
def test_the_printed_command_does_the_same_in_one_pass(tmp_path, capsys, values):
    def printed(*arguments):
        assert main([*map(str, arguments), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    celsius = 15 + 4 * mode(0)
    celsius[[3000, 6000, 9000]] = values
    pd.DataFrame({"time": T, "C": celsius, "F": 1.8 * celsius + 32}).to_csv(tmp_path / "a.csv", index=False)
    fitted = printed("fit", tmp_path / "a.csv", "--forecast", 1, "--predictions", tmp_path / "rows.csv")
    again = printed(*shlex.split(fitted["command"])[1:])
    assert again["status"] == "settled" and len(pd.read_csv(tmp_path / "rows.csv")) == COUNT
    assert again["parameters"]["rate"]["mean"] == pytest.approx(
        fitted["parameters"]["rate"]["mean"], rel=0.01
    )
