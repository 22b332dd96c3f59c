import numpy as np
import pytest
import torch
from torch import nn
from torch.distributions import Normal

import streams
import torch_enkbf as enkbf
from tests.torch_enkbf import paths
from tests.torch_enkbf.paths import DT
from tests.torch_enkbf.support import assert_close
from torch_enkbf import models

pytestmark = pytest.mark.filterwarnings("ignore::torch_enkbf.EstimateWarning")


def score(filt, states, true):
    """The learned drift's error, the share of states that its band covers, and the band's mean half-width."""
    with torch.no_grad():
        mean, lower, upper = filt.drift(states)
    covered = ((lower < true) & (true < upper)).double().mean()
    return (mean - true).square().mean().sqrt(), covered, (upper - lower).mean() / 2


def assert_usable(estimate):
    assert estimate.cov.isfinite().all() and torch.equal(estimate.cov, estimate.cov.T)
    assert torch.linalg.cholesky_ex(estimate.cov).info == 0


def test_random_features_approximate_the_gaussian_kernel():
    model = models.RandomFeatures(1, 4000, length_scale=2.0)
    x = torch.linspace(0, 6, 7, dtype=torch.float64)[:, None]
    features = model.features(x, None)
    assert_close(features @ features[0], torch.exp(-(x[:, 0] ** 2) / 8), 0.05)


@pytest.mark.long
def test_random_features_see_through_fast_chaos_where_ito_does_not():
    source = streams.LorenzDoubleWell(duration=300, dt=0.005, batch=4)
    x = torch.cat([x for x, _ in source], 1)
    states = x.quantile(torch.linspace(0.025, 0.975, 50, dtype=x.dtype))[:, None]
    results = []
    for method in (enkbf.Auto(), enkbf.Ito()):
        filt = enkbf.EnKBF(models.RandomFeatures(1, 70), dt=0.005, method=method, batch=4)
        assert_usable(filt(x)[0])  # there are more parameters than segments
        results.append(score(filt, states, source.drift(states)))
    (error, covered, reach), (ito_error, ito_covered, _) = results
    assert error < 0.6 * ito_error and reach < 0.3
    assert covered > 0.8 and ito_covered < 0.5


@pytest.mark.long
@pytest.mark.parametrize("learned", [False, True], ids=["random", "network"])
def test_a_thousand_parameters_give_a_calibrated_band(learned):
    x = paths.ou_path(10_000, dim=4)
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(4, 250), nn.Tanh()).double().requires_grad_(False)
    model = models.Features(network, 4) if learned else models.RandomFeatures(4, 250, length_scale=3.0)
    filt = enkbf.EnKBF(model, dt=DT, method=enkbf.Delayed(2 * DT))
    estimate = filt(x)
    assert estimate.names[251] == "w_1_1" and estimate.ensemble.shape == (64, 1000)
    assert_usable(estimate)
    error, covered, reach = score(filt, x[::100], 0.5 - x[::100])
    assert error < 0.35 and covered > 0.88 and reach < 4 * error


def test_the_band_is_that_of_bayesian_regression():
    x, model = paths.well_path(2000), models.RandomFeatures(1, 60)
    filt = enkbf.EnKBF(model, dt=DT, method=enkbf.Ito(), prior=Normal(0, 2), diffusion=0.5)
    filt.update(x)
    states, unit = torch.linspace(-6, 6, 9, dtype=torch.float64)[:, None], torch.eye(60, dtype=torch.float64)
    seen, asked = (model(values[:, None], unit)[..., 0] for values in (x[:-1], states))
    cov = (unit / 4 + seen.T @ seen * DT / 0.5).inverse()
    expected = asked @ cov @ seen.T @ x.diff(dim=0) / 0.5
    std = (asked @ cov * asked).sum(1, keepdim=True).sqrt()
    mean, lower, upper = filt.drift(states, level=0.6826894921370859)
    assert_close(mean, expected, 1e-7)
    assert_close(upper - mean, std, 1e-7)
    assert_close(mean - lower, std, 1e-7)


def test_the_band_widens_away_from_the_data():
    filt = enkbf.EnKBF(models.RandomFeatures(1, 60), dt=DT)
    filt.update(paths.well_path(2000))
    _, lower, upper = filt.drift([1.0, 5.0])
    assert upper[1] - lower[1] > 4 * (upper[0] - lower[0])


def test_the_band_of_a_nonlinear_drift_follows_its_members():
    prior = [Normal(2, 0.01), Normal(1.5, 0.02)]
    mean, lower, upper = enkbf.EnKBF(paths.nonlinear(), method=enkbf.Ito(), prior=prior).drift([0.5])
    std = np.hypot(0.01 * np.tanh(0.75), 0.02 / np.cosh(0.75) ** 2)  # the delta method
    assert mean.item() == pytest.approx(-2 * np.tanh(0.75), rel=1e-3)
    assert (upper - lower).item() == pytest.approx(2 * 1.96 * std, rel=1e-2)


def test_without_data_or_prior_the_band_is_infinite():
    _, lower, upper = enkbf.EnKBF(models.Linear(2), batch=3).drift(torch.ones(5, 2))
    assert lower.shape == (3, 5, 2) and (lower == -torch.inf).all() and (upper == torch.inf).all()


def test_building_features_leaves_the_network_and_the_random_state_alone():
    network = nn.Sequential(nn.Linear(1, 3), nn.BatchNorm1d(3), nn.Dropout().eval(), nn.Dropout())
    random = torch.get_rng_state()
    models.Features(network, 1)
    assert [layer.training for layer in network] == [True, True, False, True]
    assert network[1].num_batches_tracked == 0 and torch.equal(torch.get_rng_state(), random)
