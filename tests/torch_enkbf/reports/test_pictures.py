"""What the pictures show is what the data and the fit hold."""

import pickle

import numpy as np
import pytest
from matplotlib import pyplot
from torch import nn
from torch.distributions import LogNormal

import streams
import torch_enkbf as enkbf
from tests.torch_enkbf.support import DT, path
from torch_enkbf import models

OU, POWER = models.OrnsteinUhlenbeck(), "The power spectrum"


def joined(source):
    return [np.concatenate(part) for part in zip(*source, strict=True)]


@pytest.mark.parametrize("modes", [False, True])
def test_the_fitted_curve_is_the_trend_and_the_cycle_that_were_added(modes):
    t = 1000 + DT * np.arange(6000)

    def added(t):
        return 5 + 0.2 * (t - 1000) + 30 * np.cos(2 * np.pi * t / 7 + 1)

    forcing = {"trend": 1, "cycles": [7]}
    filt = enkbf.Modes(["relax"], **forcing) if modes else enkbf.EnKBF(models.Forced(OU, **forcing))
    series = filt(np.ravel(path(1, 6000)) + added(t), t)._plotted().series
    assert abs((series.slow + series.waves_at(series.t))[:, 0] - added(series.t)).max() < 0.5


def test_the_response_to_inputs_is_the_path_without_noise():
    quiet = streams.OrnsteinUhlenbeck(-1.0, diffusion=1e-6, duration=100, dt=0.1)
    x, t, u = joined(streams.Forced(quiet, inputs={"heater": 2.0}))
    series = enkbf.EnKBF(models.Forced(OU, inputs=["heater"]))(x, t, u)._plotted().series
    assert np.ptp(series.samples) > 1 and abs(series.slow - series.samples)[20:].max() < 0.02


def test_through_sensor_noise_the_bins_follow_the_right_drift_and_leave_the_wrong_one():
    x, t = joined(streams.SensorNoise(streams.DoubleWell(duration=600, dt=0.005), 0.05))

    def misfit(model):
        (drift,) = enkbf.EnKBF(model)(x, t)._plotted().drift
        at, value, error = drift.bins
        return np.mean(((value - np.interp(at, drift.x, drift.mean)) / error) ** 2)

    assert 0.1 < misfit(models.Polynomial(1, 3)) < 2.5 < misfit(OU)


def test_the_bands_are_those_of_the_filter():
    filt = enkbf.EnKBF(models.Polynomial(1, 3), diffusion=enkbf.noise.Polynomial(2))
    plotted = filt(*joined(streams.DoubleWell(duration=200, dt=0.02)))._plotted()
    for band, read in zip(
        (*plotted.drift, *plotted.noise, plotted.potential),
        (filt.drift, filt.diffusion_at, filt.potential),
        strict=True,
    ):
        np.testing.assert_allclose(band[1:4], np.stack(read(band.x))[..., 0], atol=1e-9)


def test_later_data_do_not_change_the_picture_and_a_pickle_keeps_it():
    x = path(1, 9000)

    def build():
        return enkbf.EnKBF(lambda x, a: -(a**2) * x, dt=DT, prior=LogNormal(0, 1), members=4)

    filt = build()
    early, expected = filt(x[:2500]), build()(x[:2500])._plotted()
    for start in range(2500, 9000, 1300):
        filt.update(x[start : start + 1300])
    np.testing.assert_equal(pickle.loads(pickle.dumps(early))._plotted(), expected)
    assert expected.drift[0].bins is not None


def test_the_drift_of_a_network_that_has_moved_on_is_not_drawn():
    filt = enkbf.EnKBF(models.Features(network := nn.Linear(1, 1), 1), dt=DT, method=enkbf.Ito())
    stale = filt(path(1, 500))
    nn.init.ones_(network.weight)
    assert not stale._plotted().drift and filt.estimate()._plotted().drift


@pytest.mark.parametrize(
    ("build", "dim", "titles"),
    [
        (
            lambda: enkbf.EnKBF(OU, dt=DT),
            1,
            ["The data", POWER, "The estimate against the delay", "The drift"],
        ),
        (lambda: enkbf.Modes(["relax"], dt=DT), 1, ["The data", POWER, "The modes"]),
        (lambda: enkbf.SGD(models.Linear(2), dt=DT), 2, ["The data"] * 2 + [POWER] * 2 + ["The drift"] * 2),
    ],
    ids=["auto", "modes", "descent"],
)
def test_plot(build, dim, titles):
    with pytest.raises(ValueError, match="nothing to draw yet"):
        build().estimate().plot()
    figure = build().label(columns=[r"$\nonsense$", "y"][:dim])(path(dim, 1500)).plot()
    figure.draw_without_rendering()
    assert [axes.get_title("left") for axes in figure.axes] == titles
    pyplot.close(figure)


def test_each_stream_of_a_batch_has_its_own_picture():
    x = np.stack([path(1, 300, seed) for seed in range(2)])
    batch = enkbf.EnKBF(OU, dt=DT, batch=2)(x)
    np.testing.assert_allclose(batch[1]._plotted().series.samples, x[1, 1:])
    with pytest.raises(TypeError, match=r"use estimate\[i\]"):
        batch.plot()


def test_the_bins_of_an_angle_lie_where_the_data_do():
    (drift,) = enkbf.EnKBF(models.Angle(360), dt=DT)((355 + 20 * path(1, 1500)) % 360)._plotted().drift
    assert abs((drift.bins[0] - 355 + 180) % 360 - 180).max() < 45
