"""Where the data follow the model, predictions are those of an independent Kalman filter, or of a closed form."""

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_continuous_lyapunov
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter
from torch import nn
from torch.distributions import Normal

import torch_enkbf as enkbf
from benchmarks import processes
from tests.torch_enkbf.support import GAMMA, A
from torch_enkbf import models

pytestmark = pytest.mark.filterwarnings("ignore::torch_enkbf.EstimateWarning", "error::RuntimeWarning")
DT = 0.1


def sure_of(*values):
    return [Normal(torch.tensor(value, dtype=torch.float64), 1e-13) for value in values]


def by_statsmodels(y, matrix, diffusion, design, errors, start):
    """Return the means, deviations and log densities of the rows."""
    steady, move = solve_continuous_lyapunov(matrix, -diffusion), expm(matrix * DT)
    model = KalmanFilter(y.shape[1], len(matrix), tolerance=0)
    model.bind(np.ascontiguousarray(y))
    model["design"], model["obs_cov"], model["selection"] = design, np.diag(errors) ** 2, np.eye(len(matrix))
    model["transition"], model["state_cov"] = move, steady - move @ steady @ move.T
    model.initialize_known(np.zeros(len(matrix)), start)
    found = model.filter()
    variances = np.einsum("ij,jkn,ik->ni", design, found.predicted_state_cov[..., :-1], design) + np.square(
        errors
    )
    return (design @ found.predicted_state[:, :-1]).T, np.sqrt(variances), found.llf_obs


def assert_equals(found, expected, rows):
    for ours, theirs in zip((found.mean, found.std, found.log_density), expected, strict=True):
        assert_allclose(ours, theirs[rows], rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("taken", [0, 100, 3000])
def test_known_equations_score_as_statsmodels_does(taken):
    equations = enkbf.Equations(
        {"x": "v", "v": "-4 * x - 0.7 * v"},
        noise={"x": 0.2, "v": 1.5},
        observe={"a": "x", "b": "x + 2 * v"},
        error={"a": 0.1, "b": 0.3},
        parameters={},
        initial={"x": (0, 1), "v": (0, 2)},
    )
    t = DT * np.arange(taken + 200)
    y = equations.simulate(t)[1].numpy()
    y[np.random.default_rng(0).random(y.shape) < 0.1] = np.nan
    system = np.array([[0, 1], [-4, -0.7]]), np.diag([0.04, 2.25]), np.array([[1.0, 0], [1, 2]]), [0.1, 0.3]
    expected, filt = by_statsmodels(y, *system, np.diag([1.0, 4.0])), enkbf.StateSpace(equations)
    filt.update(y[:taken], t[:taken])
    assert_equals(filt.score(y[taken:], t[taken:]), expected, slice(taken, None))
    for row in range(taken, taken + 30):
        assert_equals(filt.score(y[row], t[row]), expected, slice(row, row + 1))
        filt.update(y[row], t[row])


@pytest.mark.parametrize("seed", range(3))
def test_a_known_drift_scores_as_statsmodels_does(seed):
    x = processes.linear(np.random.default_rng(seed), 1, 1200, DT, A, GAMMA)[0]
    x[[1003, 1004, 1100], [0, 1, 0]] = np.nan
    filt = enkbf.EnKBF(models.ScaledLinear(A), dt=DT, prior=sure_of(1.0), diffusion=GAMMA)
    filt.update(x[:1000])
    expected = by_statsmodels(x, A, GAMMA, np.eye(2), [0.0, 0.0], np.eye(2))
    assert_equals(filt.score(x[1000:]), expected, slice(1000, None))


def forced(model, interpolation="hold"):
    """A filter that is sure of dx = (1 − 2x + 3u + 0.01t + 0.001t² + cos + 0.5 sin) dt + dW."""
    theta = (2.0, 1.0) if isinstance(model, models.OrnsteinUhlenbeck) else (1.0, -2.0, 0.0)
    model = models.Forced(model, trend=2, cycles=[0.7], inputs=["u"], interpolation=interpolation)
    return enkbf.EnKBF(model, prior=sure_of(*theta, 3.0, 0.01, 0.001, 1.0, 0.5), diffusion=1.0)


@pytest.mark.parametrize("interpolation", ["hold", "backward", "linear"])
@pytest.mark.parametrize(
    ("model", "rtol"), [(models.OrnsteinUhlenbeck(), 1e-7), (models.Polynomial(1, 2), 0.02)]
)
def test_a_forced_prediction_solves_the_equation(model, rtol, interpolation):
    filt, t, u = (
        forced(model, interpolation),
        np.array([100.0, 100.1, 100.2, 100.3, 100.8, 103]),
        np.arange(6.0) % 3,
    )
    filt.update([0.1, 0.3, 0.2], t[:3], u[:3])
    found, x = filt.predict(times=t[3:], u=u[3:]), [0.2]
    for k in (3, 4, 5):

        def drift(s, x, k=k):
            pull = {"hold": u[k - 1], "backward": u[k], "linear": np.interp(s, t, u)}[interpolation]
            angle = 2 * np.pi * s / 0.7
            return (
                1
                - 2 * x
                + 3 * pull
                + 0.01 * (s - 100)
                + 0.001 * (s - 100) ** 2
                + np.cos(angle)
                + np.sin(angle) / 2
            )

        x.append(solve_ivp(drift, t[k - 1 : k + 1], x[-1:], rtol=1e-11, atol=1e-12).y[0, -1])
    std = np.sqrt((1 - np.exp(-4 * (t[3:] - t[2]))) / 4)
    assert_allclose(found.mean[:, 0], x[1:], atol=rtol)
    assert_allclose(found.std[:, 0], std, rtol=2 * rtol)
    assert_allclose((found.upper - found.lower)[:, 0], 2 * 1.959964 * std, rtol=max(3 * rtol, 1e-6))


def test_the_error_in_the_parameters_widens_a_band():
    prior = [*sure_of(2.0), Normal(0, 3)]
    filt = enkbf.EnKBF(models.OrnsteinUhlenbeck(), dt=DT, method=enkbf.Ito(), prior=prior, diffusion=1)
    offset, found = filt(np.sin(np.arange(20.0)) / 3)["offset"], filt.predict(2)
    decay = np.exp(-2 * DT * np.arange(1, 21))
    assert_allclose(found.std[:, 0] ** 2, (1 - decay**2) / 4 + ((1 - decay) / 2 * offset.std) ** 2, rtol=1e-6)


@pytest.mark.parametrize("kind", ["drift", "curved", "modes", "equations"])
def test_under_sensor_noise_all_filters_come_close_to_the_true_models_scores(kind):
    random = np.random.default_rng(1)
    y = processes.relaxing(random, 1, 9000, DT, 0.5)[0] + 0.5 * random.standard_normal((9000, 1))
    equations = enkbf.Equations(
        {"x": "-k * x"},
        noise={"x": "s"},
        observe={"y": "x"},
        error={"y": "r"},
        parameters={"k": 1, "s": 2, "r": 1},
    )
    filt = {
        "drift": enkbf.EnKBF(models.OrnsteinUhlenbeck(), dt=DT),
        "curved": enkbf.EnKBF(models.Polynomial(1, 2), dt=DT),
        "modes": enkbf.Modes(["relax", "white"], dt=DT),
        "equations": enkbf.StateSpace(equations, dt=DT),
    }[kind]
    filt.update(y[:6000])
    mean, std, density = (
        part[6000:] for part in by_statsmodels(y, -0.5 * np.eye(1), np.eye(1), np.eye(1), [0.5], np.eye(1))
    )
    found = filt.score(y[6000:])
    assert abs(found.log_density.mean() - density.mean()) < 0.01
    assert (found.mean.numpy() - mean).std() < 0.12 * std.mean()
    futures = filt.forecast(DT, 4000, points=1)
    assert abs(futures.mean() - found.mean[0, 0]) < 0.04 and futures.std() == pytest.approx(
        std[0, 0], rel=0.08
    )


def test_modes_predict_an_oscillation_and_their_forcing():
    random, t = np.random.default_rng(0), DT * np.arange(6040)
    matrix, diffusion, mean = (
        np.array([[0, 1], [-4, -0.4]]),
        np.diag([0, 1.0]),
        7 + 0.01 * t + np.sin(2 * np.pi * t / 11),
    )
    x = processes.linear(random, 1, len(t), DT, matrix, diffusion)[0, :, :1] + 0.1 * random.standard_normal(
        (len(t), 1)
    )
    filt = enkbf.Modes(["inertial", "white"], trend=1, cycles=[11])
    filt.update(x[:6000, 0] + mean[:6000], t[:6000])
    x[6000:] = np.nan
    expected, std, _ = by_statsmodels(x, matrix, diffusion, np.eye(1, 2), [0.1], np.eye(2))
    found, futures = filt.predict(4), filt.forecast(4, 3000, points=40)
    assert_allclose(found.t, t[6000:])
    assert_allclose(found.mean, expected[6000:] + mean[6000:, None], atol=0.1)
    assert_allclose(found.std, std[6000:], rtol=0.08)
    assert_allclose(futures.mean(0), found.mean, atol=0.05)
    assert_allclose(futures.std(0), found.std, rtol=0.06)


def test_a_learned_noise_gives_the_square_root_process_its_skewed_band():
    random, x = np.random.default_rng(0), [1.0]
    scale = 0.64 * (1 - np.exp(-0.02)) / 4
    for _ in range(40_000):
        x.append(scale * random.noncentral_chisquare(4 / 0.64, x[-1] * np.exp(-0.02) / scale))
    filt = enkbf.EnKBF(models.OrnsteinUhlenbeck(), dt=0.02, diffusion=enkbf.noise.Power())
    filt.update(x)
    found, far = filt.predict(times=[800.02, 801]), 0.64 * (1 - np.exp(-1)) / 4
    for row, (size, kept) in enumerate([(scale, np.exp(-0.02)), (far, np.exp(-1))]):
        law = stats.ncx2(4 / 0.64, x[-1] * kept / size, scale=size)
        assert_allclose(
            [found.lower[row, 0], found.upper[row, 0]], law.ppf([0.025, 0.975]), atol=0.25 * law.std()
        )


def test_an_angle_is_scored_across_the_place_where_it_wraps():
    x = 180 + 10 * processes.relaxing(np.random.default_rng(0), 1, 3000, 0.02)[0]
    wrapped, plain = enkbf.EnKBF(models.Angle(360), dt=0.02), enkbf.EnKBF(models.OrnsteinUhlenbeck(), dt=0.02)
    angles = (x + 180) % 360 - 180
    wrapped.update(angles[:2500]), plain.update(x[:2500])
    assert_allclose(wrapped.score(angles[2500:]).z, plain.score(x[2500:]).z, atol=0.1)
    ours, theirs = wrapped.predict(2), plain.predict(2)
    assert (ours.mean.abs() <= 180).all() and (wrapped.forecast(2).abs() <= 180).all()
    assert_allclose((ours.mean - theirs.mean + 180) % 360, 180, atol=1)
    assert_allclose(ours.upper - ours.lower, theirs.upper - theirs.lower, rtol=0.1)


def test_overlapping_exposures_still_take_their_values():
    fine = processes.relaxing(np.random.default_rng(0), 1, 3003, 0.05)[0, :, 0]
    x = np.convolve(fine, np.ones(4) / 4, "valid")
    equations = enkbf.Equations(
        {"x": "-k * x"}, noise={"x": "s"}, observe={"y": "x"}, parameters={"k": 1, "s": 1}
    )
    filt = enkbf.StateSpace(equations, dt=0.05, exposure=0.2)
    filt.update(x[:2000])
    found = filt.score(x[2000:])
    assert found.std.mean() < 1.2 * np.diff(x).std() and 0.9 < found.z.std() < 1.1


@pytest.mark.parametrize("sensor", [0.0, 0.3])
def test_the_log_density_has_the_gradient_of_its_finite_differences(sensor):
    random = np.random.default_rng(0)
    x = processes.relaxing(random, 1, 1300, 0.02)[0] + sensor * random.standard_normal((1300, 1))
    x[1250] = np.nan
    with torch.random.fork_rng():
        torch.manual_seed(0)
        network = nn.Sequential(nn.Linear(1, 3), nn.Tanh()).double()
    with torch.no_grad():
        theta = enkbf.EnKBF(models.Features(network, 1), dt=0.02, prior=Normal(0, 2))(x[:1000]).mean
        filt = enkbf.EnKBF(models.Features(network, 1), dt=0.02, prior=Normal(theta, 1e-6))
        filt.update(x[:1000])
    later, bias = torch.tensor(x[1000:], requires_grad=True), network[0].bias
    filt.score(later).log_density.sum().backward()

    def slope(values, place):
        """Through ``data`` the filter does not notice the change, and so holds θ and its calibration."""
        heights = []
        for change in (1e-5, -2e-5):
            values.data[place] += change
            heights.append(filt.score(later.detach()).log_density.sum().item())
        values.data[place] += 1e-5
        return (heights[0] - heights[1]) / 2e-5

    assert_allclose(bias.grad, [slope(bias, k) for k in range(3)], atol=0.01 * float(bias.grad.abs().max()))
    assert_allclose(later.grad[[5, 99], 0], [slope(later, (k, 0)) for k in (5, 99)], rtol=0.01)


def test_dates_come_back_as_dates():
    index = pd.date_range("2020-01-01", periods=500, freq="D")
    series = pd.Series(
        processes.relaxing(np.random.default_rng(0), 1, 500, 0.2)[0, :, 0], index, name="level"
    )
    filt = enkbf.fit(series[:400]).filter
    for frame in (filt.predict(pd.Timedelta(days=100)).to_frame(), filt.score(series[400:]).to_frame()):
        assert (frame.index == index[400:]).all() and "level_upper" in frame
