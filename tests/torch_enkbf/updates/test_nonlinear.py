import copy

import numpy as np
import pytest
import torch
from torch.distributions import Beta, Gamma, LogNormal, Normal, Uniform

import streams
import torch_enkbf as enkbf
from tests.torch_enkbf import paths
from tests.torch_enkbf.paths import DT, METHODS, logistic, method_name, nonlinear, saturating
from tests.torch_enkbf.support import assert_close, assert_same, assert_same_state, fed

pytestmark = pytest.mark.filterwarnings("ignore::torch_enkbf.EstimateWarning")
TRUTH = torch.tensor([2.0, 1.5], dtype=torch.float64)


@pytest.mark.parametrize("method", METHODS, ids=method_name)
def test_every_method_finds_the_offline_fit(method):
    x = paths.saturating_paths(10_000)[0]
    best, std = paths.least_squares(saturating, x, DT, 2.0, [1.0, 1.0])
    estimate = enkbf.EnKBF(nonlinear(), dt=DT, method=method, prior=LogNormal(0, 1), members=16)(x)
    assert ((estimate.mean - best).abs() < 1.5 * std).all()
    assert (0.7 * std < estimate.std).all() and (estimate.std < 2 * std).all()  # a delay costs precision
    assert estimate.status == "settled"


@pytest.mark.long
@pytest.mark.parametrize("innovation", ["deterministic", "stochastic"])
@pytest.mark.parametrize(
    "method",
    [
        enkbf.Ito(0.1),
        *(kind(0.1) for kind in (enkbf.Subsampled, enkbf.Midpoint, enkbf.RoughPath, enkbf.Delayed)),
        enkbf.Filtered(0.1),
    ],
    ids=method_name,
)
def test_particle_steps_agree_with_the_exact_update(method, innovation):
    x = paths.saturating_paths(10_000)[0, :2000:5]
    prior = LogNormal(torch.tensor([0.2, 0.2]), 0.3)
    exact, stepped = (
        enkbf.EnKBF(nonlinear(), dt=0.1, method=method, prior=prior, diffusion=2, innovation=kind)(x)
        for kind in ("sqrt", innovation)
    )
    assert ((stepped.mean - exact.mean).abs() < exact.std).all()
    assert ((stepped.std / exact.std).log().abs() < 0.5).all()
    assert stepped.std[0] < 0.9 * prior.stddev[0]
    assert (stepped.ensemble > 0).all()


def test_what_has_no_meaning_is_refused():
    prior = LogNormal(0, 1)
    with pytest.raises(ValueError, match="needs a prior"):
        enkbf.EnKBF(nonlinear())
    with pytest.raises(ValueError, match="give a method"):
        enkbf.EnKBF(nonlinear(), prior=prior, innovation="stochastic")
    with pytest.raises(ValueError, match="raise members"):
        enkbf.EnKBF(nonlinear(), prior=prior, members=2)
    with pytest.raises(ValueError, match="use EnKBF"):
        enkbf.SGD(nonlinear(), prior=prior)


@pytest.mark.long
def test_auto_sees_through_two_scale_noise_where_ito_does_not():
    source = streams.SDE(
        saturating, 2.0, theta={"a": 2, "b": 1.5}, epsilon=0.01, duration=150, dt=0.005, batch=6
    )
    x = torch.cat([x for x, _ in source], 1)
    auto, ito = (
        enkbf.EnKBF(nonlinear(), dt=0.005, method=method, prior=LogNormal(0, 0.7), members=8, batch=6)(x)
        for method in (enkbf.Auto(), enkbf.Ito())
    )
    assert ((auto.mean.mean(0) - TRUTH).abs() < 3 * auto.std.mean(0) / 6**0.5).all()
    assert (ito.interval()[1][:, 0] < 1.5).all()
    scales = auto.scales[0]  # in the user's parameters, as everything else
    assert ((scales.mean[scales.chosen] - auto.mean[0]).abs() < 2 * auto.std[0]).all()


@pytest.mark.parametrize("prior", [Normal(1, 2), LogNormal(0, 1), Uniform(-1, 3)], ids=str)
@pytest.mark.parametrize("method", [enkbf.Auto(), enkbf.Midpoint(2 * DT)], ids=method_name)
def test_a_linear_drift_gives_the_linear_answer(method, prior):
    disguised, linear = (
        enkbf.EnKBF(model, dt=DT, method=method, prior=prior)(paths.ou_path(1000))
        for model in (
            nonlinear(lambda x, theta: theta[..., 1:] - theta[..., :1] * x),
            enkbf.models.OrnsteinUhlenbeck(),
        )
    )
    assert_close(disguised.mean, linear.mean, 1e-8)
    assert_close(disguised.cov, linear.cov, 1e-8)


@pytest.mark.parametrize("prior", [LogNormal(0, 2), Uniform(0, 50), Gamma(1, 0.1), Normal(5, 1.5)], ids=str)
def test_a_transient_under_a_vague_prior_gives_the_offline_fit(prior):
    x = paths.logistic_paths()[0]
    best, std = paths.least_squares(logistic, x, 0.005, 1e-3, [1.0, 10.0])
    estimate = enkbf.EnKBF(nonlinear(logistic), dt=0.005, method=enkbf.Ito(), prior=prior, members=16)(x)
    assert ((estimate.mean - best).abs() < std).all()
    assert_close(estimate.std / std, [1, 1], 0.1)


def test_a_product_that_is_known_says_nothing_of_its_factors():
    product = nonlinear(lambda x, theta: -theta[..., :1] * theta[..., 1:] * (x - 0.5))
    members = enkbf.EnKBF(product, dt=DT, prior=LogNormal(0, 1))(paths.ou_path(10_000)).ensemble.log()
    assert members.sum(1).std() < 0.15
    assert (members[:, 0] - members[:, 1]).std() == pytest.approx(2**0.5, rel=0.15)


def test_no_derivative_is_taken():
    def opaque(x, theta):
        return torch.from_numpy(-theta.numpy()[..., :1] * np.tanh(theta.numpy()[..., 1:] * x.numpy()))

    x = paths.saturating_paths(10_000)[0, :600]
    assert_same(*(enkbf.EnKBF(nonlinear(fn), dt=DT, prior=LogNormal(0, 1))(x) for fn in (opaque, saturating)))


@pytest.mark.parametrize("innovation", ["sqrt", "deterministic", "stochastic"])
def test_the_support_holds_against_data_that_lie_outside_it(innovation):
    seen = []

    def watched(x, theta):
        seen.append(theta.reshape(-1, 2).aminmax(dim=0))
        return saturating(x, theta)

    prior = {"b": Beta(2, 2), "a": Uniform(0.25, 0.5)}
    filt = enkbf.EnKBF(nonlinear(watched), dt=DT, method=enkbf.Ito(0.2), prior=prior, innovation=innovation)
    estimate = filt(paths.saturating_paths(10_000)[0, :3000])
    values = torch.stack(
        [*estimate.ensemble, *estimate.interval(0.9999), *(end for ends in seen for end in ends)]
    )
    assert (values > torch.tensor([0.25, 0.0])).all() and (values < torch.tensor([0.5, 1.0])).all()
    assert (estimate.mean > torch.tensor([0.4, 0.6])).all()
    assert_close(estimate.ensemble.mean(0), estimate.mean)


@pytest.fixture
def short_tape(monkeypatch):
    """A tape of 1,024 rows, so that a short path fills several."""
    monkeypatch.setattr("torch_enkbf.updates.recent_samples._NUMBERS", 0)


@pytest.mark.usefixtures("short_tape")
@pytest.mark.parametrize(
    "settings",
    [{}, {"method": enkbf.Filtered(0.02, noise=True), "half_life": 2.0}],
    ids=["auto", "forgetting"],
)
def test_redone_sums_keep_the_contract(settings):
    x = paths.logistic_paths(3)
    t = 0.005 * torch.arange(2000, dtype=torch.float64)
    t[300:] += 1
    t[301:] += 1
    t[1024:] += 1

    def build(**more):
        return enkbf.EnKBF(nonlinear(logistic), prior=LogNormal(0, 2), members=8, **settings, **more)

    whole = build()(x[1], t)
    assert whole.outages == 3
    assert_same(build(batch=3)(x, t)[1], whole, 1e-7)
    first, resumed = fed(build(), x[1, :700], t[:700], cuts=[1, 2, 129, 300, 301]), build()
    resumed.load_state_dict(first.state_dict())
    assert_same(fed(resumed, x[1, 700:], t[700:], cuts=[323, 324, 325]).estimate(), whole, 1e-7)


def test_redoing_the_sums_of_a_linear_drift_changes_nothing(monkeypatch):
    monkeypatch.setattr("torch_enkbf.updates.relinearising._STALE", -1.0)
    x, t = paths.ou_path(1000), DT * torch.arange(1000, dtype=torch.float64)
    t[200:] += 3
    disguised, linear = (
        enkbf.EnKBF(model, prior=Normal(0, 2), half_life=15)(x, t)
        for model in (
            nonlinear(lambda x, theta: theta[..., 1:] - theta[..., :1] * x),
            enkbf.models.OrnsteinUhlenbeck(),
        )
    )
    assert_close(disguised.mean, linear.mean, 1e-8)
    assert_close(disguised.cov, linear.cov, 1e-8)


def test_a_drift_that_fails_while_sums_are_redone_leaves_the_state():
    calls = []

    def fragile(x, theta):
        if calls and calls.pop():
            raise RuntimeError("out of range")
        return saturating(x, theta)

    x = paths.saturating_paths(10_000)[0]
    filt = enkbf.EnKBF(nonlinear(fragile), dt=DT, prior=LogNormal(0, 1))
    filt.update(x[:100])
    before = copy.deepcopy(filt.state_dict())
    calls += [True, False, False, False]
    with pytest.raises(RuntimeError, match="out of range"):
        filt.update(x[100:129])  # ends exactly where a new regression is due
    assert_same_state(filt, before)


@pytest.mark.long
def test_a_curved_drift_that_cannot_be_straightened_is_warned_of():
    """Under forgetting, however slow, no parameter is taken to keep its sign."""

    def drift(x, theta):
        return -theta[..., :1] * torch.tanh(theta[..., 1:] * x)

    source = streams.SDE(drift, theta={"a": 2, "b": 1.5}, burn_in=5, duration=200, dt=0.05, batch=10)
    x, warned = torch.cat([x for x, _ in source], 1), []
    for prior in (torch.distributions.Normal(3.0, 5.0), torch.distributions.LogNormal(0.0, 0.7)):
        filt = enkbf.EnKBF(
            enkbf.models.Nonlinear(drift, 1, ["a", "b"]),
            dt=0.05,
            batch=10,
            members=16,
            prior=prior,
            half_life=1e6,
        )
        filt.update(x)
        warned.append(sum("too narrow" in " ".join(texts) for texts in filt.estimate(warn=False).warnings))
    assert warned[0] >= 7 and warned[1] <= 1
