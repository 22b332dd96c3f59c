"""The EnKBF searches the prior before it commits to a peak, and says when rivals remain."""

import numpy as np
import pytest
import torch
from torch.distributions import LogNormal, Normal, Uniform

import streams
import torch_enkbf as enkbf
from benchmarks import particles
from benchmarks.nonlinear import TRUTH, saturating_drift, whole
from benchmarks.posteriors import DT, PROBLEMS, Exact, simulated

pytestmark = pytest.mark.filterwarnings("ignore::torch_enkbf.EstimateWarning")


def test_a_narrow_peak_far_out_in_the_prior_is_found():
    problem = PROBLEMS["one peak"]._replace(truth=(-6.0,))
    x = problem.paths(1, 0, 3)[0]
    estimate, exact = enkbf.EnKBF(problem.drift, prior=problem.prior, dt=DT)(x), Exact(problem, x)
    assert estimate.status == "settled" and estimate.peaks == ()
    assert estimate["a"].mean == pytest.approx(exact.mass @ exact.axes[0], abs=estimate["a"].std)
    assert estimate["a"].std < 0.4


def test_rivals_unsettle_it_unless_the_prior_rules_them_out():
    problem = PROBLEMS["two peaks"]
    x = problem.paths(1, 0, 2)[0]
    estimate = enkbf.EnKBF(problem.drift, prior=problem.prior, dt=DT)(x)
    assert estimate.status == "unsettled" and len(estimate.peaks) == 2
    assert Exact(problem, x).weight_error(estimate) < 0.1
    assert estimate.advice[-1].kind == "peaks" and "FeedbackParticleFilter" in estimate.advice[-1].message
    positive = enkbf.EnKBF(problem.drift, prior=LogNormal(0, 1), dt=DT)(x)
    assert positive.status == "settled" and positive.peaks == ()


@pytest.mark.long
def test_a_fast_drift_keeps_its_peak_in_a_long_opening():
    problem = PROBLEMS["one peak"]._replace(truth=(-6.0,))
    estimate = enkbf.EnKBF(problem.drift, prior=problem.prior, dt=DT, members=16, batch=12)(
        problem.paths(12, 11, 15)
    )
    assert (estimate.mean + 6).abs().max() < 0.5


@pytest.mark.long
def test_a_rival_is_dropped_when_samples_after_the_opening_rule_it_out():
    def drift(x, a, t):
        return -(a**2) * x + a * (t > 400)

    x = simulated(lambda x, t: drift(x, 1.0, t), 1, 700, 0)[0]
    filt = enkbf.EnKBF(drift, prior=Normal(0.3, 1), dt=DT, method=enkbf.Subsampled(DT))
    assert len(filt(x[:19_000]).peaks) == 2
    estimate = filt(x[19_000:])
    assert estimate.peaks == () and estimate["a"].mean == pytest.approx(1, abs=0.15)


@pytest.mark.long
def test_a_frequency_is_found_in_a_prior_that_spans_a_factor_of_twenty():
    assert particles.frequency_found(enkbf.EnKBF, 1, 20) >= 0.8


@pytest.mark.long
@pytest.mark.parametrize("prior", [Normal(3, 5), Uniform(0, 50)], ids=str)
def test_wide_priors_cover(prior):
    x = whole(streams.SDE(saturating_drift, theta=TRUTH, burn_in=5, duration=200, dt=0.04, batch=40))
    model = enkbf.models.Nonlinear(saturating_drift, 1, list(TRUTH))
    lower, upper = enkbf.EnKBF(model, dt=0.04, batch=40, members=16, prior=prior)(x).interval()
    truth = torch.tensor(list(TRUTH.values()))
    assert np.all(
        ((lower < truth) & (truth < upper)).numpy().mean(0) > 0.84
    )  # three binomial errors below 95%
