"""The feedback particle filter, against the exact posterior on a grid and against the EnKBF."""

import json

import numpy as np
import pytest
import torch
from torch.distributions import Categorical, MixtureSameFamily, Normal, Uniform

import streams
import torch_enkbf as enkbf
from benchmarks import particles
from benchmarks.posteriors import DT, PROBLEMS, Exact
from tests.torch_enkbf.calibration import relaxing
from tests.torch_enkbf.monitor.events import last, read
from torch_enkbf.updates.peaks import peak_labels

pytestmark = pytest.mark.filterwarnings("ignore::torch_enkbf.EstimateWarning")
Filter = enkbf.FeedbackParticleFilter
RATE = enkbf.models.OrnsteinUhlenbeck(offset=False)
SCHEMES = [enkbf.Subsampled(0.06), enkbf.Midpoint(0.06), enkbf.RoughPath(0.06)]


def two_scale(duration):
    source = streams.TwoScale(duration=duration, dt=0.002)
    return enkbf.models.ScaledLinear(source.drift_matrix), torch.cat([x for x, _ in source])


@pytest.mark.parametrize(
    ("name", "gain"),
    [
        ("one peak", "transport"),
        ("skewed, p = 2", "transport"),
        ("skewed", "kernel"),
        ("two peaks", "kernel"),
    ],
)
def test_the_members_are_near_the_exact_posterior(name, gain):
    distance, weight = particles.compare(name, 0, 1, gain=gain)
    assert distance.item() < 0.3 and weight.item() < 0.1


def test_a_prior_that_is_not_gaussian_counts_as_it_is():
    prior = MixtureSameFamily(Categorical(torch.tensor([0.75, 0.25])), Normal(torch.tensor([-2.0, 2.0]), 0.3))
    peaks = Filter(RATE, prior=prior, dt=DT).estimate().peaks
    assert [peak.weight for peak in peaks] == pytest.approx([0.75, 0.25], abs=0.03)
    assert [peak.parameters["rate"].mean for peak in peaks] == pytest.approx([-2, 2], abs=0.1)


@pytest.mark.parametrize("method", SCHEMES, ids=str)
def test_the_constant_gain_is_the_deterministic_enkbf(method):
    model, x = two_scale(4)
    settings = {"prior": Normal(0, 2), "dt": 0.002, "method": method, "members": 8}
    ours = Filter(model, gain="constant", **settings)(x)
    torch.testing.assert_close(
        ours.ensemble, enkbf.EnKBF(model, innovation="deterministic", **settings)(x).ensemble
    )


@pytest.mark.parametrize("method", SCHEMES, ids=str)
def test_each_scheme_gives_a_linear_model_its_gaussian_posterior(method):
    model, x = two_scale(6)
    settings = {"prior": Normal(0, 2), "dt": 0.002, "method": method, "diffusion": 1.0}
    ours, exact = Filter(model, **settings)(x)["theta"], enkbf.EnKBF(model, **settings)(x)["theta"]
    assert ours.mean == pytest.approx(exact.mean, abs=0.3 * exact.std)
    assert ours.std == pytest.approx(exact.std, rel=0.15)


@pytest.fixture(scope="module")
def two_peaks():
    """The estimate for the drift b − a²x, and the exact posterior."""
    problem = PROBLEMS["two peaks, p = 2"]
    x = problem.paths(1, 0, 2)[0]
    return problem.filter()(x), Exact(problem, x)


def test_two_peaks_have_their_weights_and_no_mean_between_them(two_peaks):
    estimate, exact = two_peaks
    assert exact.distance(estimate.ensemble) < 0.3 and exact.weight_error(estimate) < 0.1
    first, second = (peak.parameters["a"] for peak in estimate.peaks)
    assert first.lower * second.upper < 0 and first.upper * second.lower < 0
    assert estimate["a"].mean == pytest.approx(first.mean)
    ends = np.quantile(estimate.ensemble, [0.1, 0.9], axis=0, method="hazen")
    np.testing.assert_allclose(torch.stack(estimate.interval(0.8)), ends)


def test_a_function_of_the_parameters_is_taken_at_each_member(two_peaks):
    estimate, exact = two_peaks
    squares, mass = exact.axes[0] ** 2, exact.marginal(0)
    std = np.sqrt(mass @ (squares - mass @ squares) ** 2)
    for rate in (estimate.derive(lambda a: a**2), estimate.derive(lambda theta: theta[0] ** 2)):
        assert rate.mean == pytest.approx(mass @ squares, abs=0.5 * std)
        assert rate.upper - rate.lower == pytest.approx(3.92 * std, rel=0.25)


def test_the_table_the_json_and_the_report_give_each_peak(two_peaks, tmp_path):
    estimate = two_peaks[0]
    estimate.report(tmp_path / "report.html")
    page, listed = (tmp_path / "report.html").read_text(), json.loads(json.dumps(estimate.to_dict()))["peaks"]
    assert len(listed) == 2 and "The posterior" in page
    for peak, entry in zip(estimate.peaks, listed, strict=True):
        assert (
            entry["weight"] == peak.weight and entry["parameters"]["a"]["mean"] == peak.parameters["a"].mean
        )
        assert f"{peak.weight:.0%}" in str(estimate) and f">{peak.weight:.0%}<" in page


def test_tensorboard_shows_the_gap_between_the_peaks(two_peaks, tmp_path):
    with enkbf.Monitor(tmp_path, pictures=False) as monitor:
        monitor.log(two_peaks[0])
    run = read(tmp_path)
    low, high, counts = last(run["histograms/a/ensemble"]).T
    assert counts.sum() == 256 and counts[(low > -0.3) & (high < 0.3)].sum() == 0
    assert last(run["health/peaks"]) == 2


def test_equal_members_are_never_parted():
    values = np.repeat(np.random.default_rng(0).standard_normal(16), 16)
    labels = peak_labels(values[:, None], np.full(256, 1 / 256)).reshape(16, 16)
    assert (labels == labels[:, :1]).all()


def test_a_coarse_step_is_warned_of():
    for model in (RATE, lambda x, a: -np.exp(a) * x):
        estimate = Filter(model, prior=Normal(0, 2), dt=1.0, members=16)(relaxing(1.0, 2000, 1)[0])
        assert "long against the relaxation time" in " ".join(estimate.warnings)


def test_bad_values_unsettle_it_or_are_skipped():
    x = relaxing(DT, 2000, 1)[0]
    x[[700, 1500]] = -999
    warned, skipped = (Filter(RATE, prior=Normal(0, 2), dt=DT, outliers=what)(x) for what in ("warn", "skip"))
    assert warned.status == "unsettled" and warned.advice[0].kind == "outlier"
    assert skipped.skipped >= 2 and abs(skipped["rate"].mean - 1) < 3 * skipped["rate"].std < 1


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"gain": "sort"}, "gain must be one of"),
        ({"prior": None}, "drawn from the prior"),
        ({"members": 4}, "members must be from 8"),
        ({"members": 10**5}, "to 8192"),
        ({"method": enkbf.Filtered(0.1)}, "takes the methods"),
        ({"diffusion": enkbf.noise.Power()}, "does not learn a shape"),
    ],
)
def test_what_it_cannot_do_is_refused(settings, words):
    with pytest.raises(ValueError, match=words):
        Filter(RATE, **{"prior": Uniform(0, 5)} | settings)


@pytest.mark.long
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_median_distance_is_under_a_fifth_of_a_deviation(name):
    distance, weight = particles.compare(name, 1, 7)
    assert np.median(distance) < 0.2 and np.median(weight) < 0.1


@pytest.mark.long
def test_the_members_do_not_collapse_long_after_the_opening():
    distance, weight = particles.compare("two peaks, p = 2", 1, 3, 100)
    assert np.median(distance) < 0.3 and np.median(weight) < 0.15


@pytest.mark.long
def test_five_parameters():
    assert np.median(particles.five_rates(1, 5, 1)) < 0.2


@pytest.mark.long
def test_it_covers_on_two_scale_data_where_ito_does_not():
    assert particles.two_scale_coverage(0, 30, 30, 0.002) > 0.82  # three binomial errors below 95%
    assert particles.two_scale_coverage(0, 4, 30, 0.002, enkbf.Ito(0.06)) == 0


@pytest.mark.long
def test_strong_sensor_noise_neither_narrows_the_interval_nor_sends_the_members_away():
    x = relaxing(DT, 4000, 16) + 0.7 * np.random.default_rng(1).standard_normal((16, 4000, 1))
    estimate = Filter(RATE, prior=Normal(0, 2), dt=DT, batch=16)(x)
    errors = (estimate.mean - 1) / estimate.std
    assert errors.abs().max() < 4 and 0.5 < errors.square().mean().sqrt() < 1.5


@pytest.mark.long
def test_sensor_noise_in_a_curved_drift_is_warned_of():
    x = torch.cat([x for x, _ in streams.DoubleWell(duration=600, dt=DT)]).numpy()
    noise = np.random.default_rng(0).standard_normal(x.shape)
    for size in (0, 0.3):
        filt = Filter(enkbf.models.Polynomial(1, 3), prior=Normal(0, 3), dt=DT, members=64)
        assert ("sensor's noise" in " ".join(filt(x + size * noise).warnings)) == (size > 0)


@pytest.mark.long
def test_members_that_are_left_behind_are_not_settled():
    """The constant gain often misses the peak of this drift, which the EnKBF beside it finds."""
    problem = PROBLEMS["one peak"]._replace(truth=(-6.0,))
    estimate = problem.filter(gain="constant", members=16, batch=4)(problem.paths(4, 0, 3))
    missed = [estimate[b] for b in range(4) if estimate[b]["a"].lower > -4]
    assert missed and all(one.status == "unsettled" and "disagree" in one.message for one in missed)
