"""Public records give their published values, from guesses that are far off."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from torch.distributions import Normal

from torch_enkbf import Equations, StateSpace

pytestmark = pytest.mark.filterwarnings("ignore::torch_enkbf.EstimateWarning")


def test_the_armadillo_house_as_pysip_publishes_it(real_data):
    frame = pd.read_csv(real_data / "armadillo_data_H2.csv")[:-1]
    days = frame.Time.to_numpy() / 86400
    published = {
        "Ro": 0.017593,
        "Ri": 0.001984,
        "Cw": 169.597,
        "Ci": 18.946,
        "s": 0.52134,
        "r": 0.034325,
        "w0": 26.5945,
    }
    house = {
        "drift": {
            "air": "((wall - air) / Ri + P_hea) / Ci",
            "wall": "((air - wall) / Ri + (T_ext - wall) / Ro) / Cw",
        },
        "noise": {"wall": "s"},
        "observe": {"T_int": "air"},
        "error": {"T_int": "r"},
        "inputs": ["T_ext", "P_hea"],
        "initial": {"air": (26.7, 0.1), "wall": ("w0", 0.1)},
        "interpolation": "linear",
    }
    known = StateSpace(Equations(**house, parameters={}, constants=published))
    assert known.score(frame, days).log_density.sum() == pytest.approx(331.0576, abs=0.001)
    guesses = {name: value * 10.0 ** (-1) ** i for i, (name, value) in enumerate(published.items())} | {
        "w0": 20
    }
    assert_allclose(
        StateSpace(Equations(**house, parameters=guesses))(frame, days).mean,
        list(published.values()),
        rtol=0.003,
    )


def test_the_nile_as_durbin_and_koopman_fit_it(real_data):
    frame, walk = pd.read_csv(real_data / "nile.csv"), {"drift": {"level": 0}, "observe": {"volume": "level"}}
    walk |= {"noise": {"level": "sqrt(q)"}, "error": {"volume": "sqrt(r)"}}
    assert_allclose(
        StateSpace(Equations(**walk, parameters={"q": 1e4, "r": 1e3}))(frame).mean, [1469.1, 15099], rtol=0.02
    )
    known = StateSpace(Equations(**walk, parameters={}, constants={"q": 1469.1, "r": 15099}))
    assert known.score(frame).log_density[1:].sum() == pytest.approx(-632.5456, abs=0.01)


def test_a_galaxys_light_curve_has_a_skewed_time_scale(real_data):
    frame = pd.read_csv(real_data / "ngc5548.csv")
    model = Equations(
        {"x": "(level - x) / tau"},
        noise={"x": "std * sqrt(2 / tau)"},
        observe={"flux": "x"},
        error={"flux": "further"},
        initial={"x": ("level", "std")},
        parameters={"tau": 25, "std": 20, "further": 2, "level": 1},
    )
    estimate = StateSpace(model)(frame, "t", errors="err")
    assert_allclose(estimate.mean[:3], [232.4, 2.27, 0.222], rtol=0.01)
    tau = estimate["tau"]
    assert tau.upper / tau.mean > 1.2 * tau.mean / tau.lower


@pytest.mark.long
def test_the_silverbox_is_simulated_to_half_a_millivolt(real_data):
    frame = pd.read_csv(real_data / "SNLS80mV.csv")[["V1", "V2"]]
    model = Equations(
        {"y": "v", "v": "-c * v - k * y - k3 * y**3 + b * V1 + offset"},
        noise={"v": "s"},
        observe={"V2": "y"},
        error={"V2": "r"},
        inputs=["V1"],
        interpolation="cubic",
        parameters={
            "c": 100,
            "k": 1e5,
            "k3": 1e5,
            "b": 1e5,
            "offset": Normal(0.0, 3000.0),
            "s": 10,
            "r": 1e-3,
        },
    )
    estimate, test = StateSpace(model, dt=1 / 610.35)(frame[40_650:105_712]), frame[:40_575]
    assert_allclose(estimate.mean[:5], [41.9, 184_275, 728_196, 186_109, -995], rtol=0.02)
    _, simulated = model.simulate(np.arange(len(test)) / 610.35, test.V1, parameters=estimate, noise=False)
    assert np.sqrt(np.mean((simulated[:, 0].numpy() - test.V2)[100:] ** 2)) < 0.6e-3


def test_tclab_cannot_tell_three_parameters_apart(real_data):
    frame = pd.read_csv(real_data / "tclab_sine_test_5min_period.csv")
    model = Equations(
        {"TH": "(Ua * (Ta - TH) + Ub * (TS - TH) + 0.032 * Q1) / CH", "TS": "Ub * (TH - TS) / CS"},
        observe={"T1": "TS"},
        error={"T1": "r"},
        inputs=["Q1"],
        constants={"Ta": frame.T1[0]},
        initial={"TH": ("Ta", 0), "TS": ("Ta", 0)},
        parameters={"Ua": 0.4, "Ub": 0.1, "CH": 1, "CS": 1, "r": 1},
    )
    estimate = StateSpace(model)(frame, "Time")
    assert estimate["Ua"].mean == pytest.approx(0.0417, abs=1e-4)
    assert "apart, or say nothing about them: Ub, CH, CS." in estimate.warnings[-1]
    assert all(estimate[name].upper > 100 * estimate[name].lower for name in ("Ub", "CH", "CS"))


def test_lynx_and_hare_agree_with_posteriordb(real_data):
    frame = pd.read_csv(real_data / "lynx_hare.csv")
    model = Equations(
        {"H": "(alpha - beta * L) * H", "L": "(delta * H - gamma) * L"},
        observe={"Hare": "log(H)", "Lynx": "log(L)"},
        error={"Hare": "r_hare", "Lynx": "r_lynx"},
        parameters={"alpha": 1, "beta": 0.1, "gamma": 1, "delta": 0.1, "r_hare": 1, "r_lynx": 1},
    )
    estimate, errors = (
        StateSpace(model)(np.log(frame[["Lynx", "Hare"]]), frame.Year),
        [0.063, 0.0042, 0.089, 0.0035],
    )
    assert (abs(estimate.mean[:4].numpy() - [0.547, 0.0277, 0.800, 0.0241]) < errors).all()
    assert_allclose(estimate.std[:4], errors, rtol=0.3)
    assert_allclose(estimate.mean[4:], 0.25, rtol=0.15)
