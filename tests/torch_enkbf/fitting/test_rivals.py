"""``fit`` chooses the explanation that predicts best. Rates are checked to about four standard errors."""

import numpy as np
import pytest
from torch.distributions import Normal

import streams
import torch_enkbf as enkbf
from benchmarks import explanations, processes
from tests.torch_enkbf.fitting.test_fit import COUNT, DT, about, mode

pytestmark = pytest.mark.filterwarnings("ignore::torch_enkbf.EstimateWarning")
WHITE = np.random.default_rng(9).standard_normal(COUNT + 7)


def drawn(kind, path=0):
    return explanations.KINDS[kind](np.random.default_rng(path))


def is_one_mode(result):
    return result.status == "settled" and [mode.period for mode in result.modes] == [None]


@pytest.mark.parametrize("sensor", [0, 0.3])
def test_a_double_well_is_a_curved_drift_and_not_two_modes(sensor):
    x = np.concatenate(
        [x[:, 0] for x, _ in streams.DoubleWell(diffusion=0.25, dt=0.01, duration=1000, seed=0)]
    )
    result = enkbf.fit(x + sensor * np.random.default_rng(0).standard_normal(len(x)), 0.01)
    assert (result.status, result["x"].mean, result["x^3"].mean) == ("settled", about(1, 0.3), about(-1, 0.3))


def test_means_over_each_step_are_one_mode_with_an_exposure():
    result = enkbf.fit(mode(0, 0.25).reshape(-1, 4).mean(1), DT)
    assert is_one_mode(result) and "exposure" in " ".join(result.steps)
    assert (result["rate"].mean, result["diffusion"].mean) == (about(1, 0.4), about(2, 0.15))


@pytest.mark.parametrize("weights", [[0.5, -0.5], [0.1] * 4, [0.05, 0.1, 0.15, 0.15, 0.1, 0.05]])
def test_a_sensors_filtered_noise_is_no_oscillation(weights):
    result = enkbf.fit(mode(0, 0.4) + np.convolve(WHITE, weights, "valid")[:COUNT], DT)
    assert is_one_mode(result) and result["rate"].mean == about(0.4, 0.35)


def test_real_oscillations_are_no_sensors_noise():
    random, x = np.random.default_rng(0), mode(0, 0.1)
    for period, rate in ((0.5, 0.8), (1.1, 0.6)):
        drift = np.array([[0, 1], [-((2 * np.pi / period) ** 2), -2 * rate]])
        wave = processes.linear(random, 1, COUNT, DT, drift, np.diag([0.0, 1]))[0, :, 0]
        x += 0.5 * wave / wave.std()
    periods = sorted(mode.period.mean for mode in enkbf.fit(x, DT).modes if mode.period)
    assert periods == [about(0.5, 0.05), about(1.1, 0.05)]


def test_inertia_in_a_double_well_gets_equations_that_find_it():
    case = drawn("inertial_well")
    result = enkbf.fit(case.x, t=case.t)
    assert (result.status, [advice.kind for advice in result.advice]) == ("unsettled", ["equations"])
    text = result.advice[0].message
    equations = eval(text[text.index("Equations(") :], {"Equations": enkbf.Equations, "Normal": Normal})
    found = enkbf.fit(case.x[:8000], t=case.t[:8000], model=equations)
    assert (found["c3"].mean, found["friction"].mean) == (about(-1), about(-1 / case.truth["x^3"], 0.3))


def test_the_rate_is_also_given_for_a_second_mode_that_is_too_faint_to_find():
    results = [enkbf.fit(mode(seed) + mode(100 + seed, 0.1, 0.2), DT) for seed in range(30)]
    blind = [result for result in results if "rate:faint_mode" in result.derived]
    own, wide = (
        np.mean([result[name].lower < 1 < result[name].upper for result in blind])
        for name in ("rate", "rate:faint_mode")
    )
    assert len(blind) >= 10 and own < 0.8 and wide >= 0.85


def test_what_no_model_describes_is_said_plainly_and_leads_to_no_model_that_was_tried():
    result = enkbf.fit(np.convolve(mode(0)[:4000], np.hanning(200), "valid"), DT)
    assert (result.status, [advice.kind for advice in result.advice]) == ("unsettled", ["unexplained"])


@pytest.mark.long
@pytest.mark.parametrize("kind", [kind for kind in explanations.KINDS if kind not in ("smoothed", "uneven")])
def test_few_paths_mislead(kind):
    """At a true share of 10%, more than 6 of 20 has a chance of 0.2%; at 3%, more than 3 of 20 has 0.3%."""
    cases = [drawn(kind, path) for path in range(20)]
    found = [explanations.judged(case, enkbf.fit(case.x, t=case.t)) for case in cases]
    assert sum(each["misleads"] for each in found) <= 6
    assert sum(each["false oscillation"] for each in found) <= 3
