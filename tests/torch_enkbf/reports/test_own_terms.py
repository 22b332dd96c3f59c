"""A report in the user's own terms, and its spectrum against the closed form for an autoregression."""

import math

import numpy as np
import pytest
from scipy.signal import lfilter

import torch_enkbf as enkbf
from tests.torch_enkbf.reports.test_page import words
from torch_enkbf.reports import page, text

DT, KEPT = 0.1, math.exp(-0.1)
OU = enkbf.models.OrnsteinUhlenbeck()
SEEN = enkbf.Equations(
    drift={"s": "-rate * s"},
    noise={"s": "g"},
    observe={"x": "3 * s + 7"},
    error={"x": "e"},
    parameters={"rate": 1.0, "g": 1.0, "e": 0.3},
)


def path(n, sensor=0.0):
    kicks, errors = np.random.default_rng(0).standard_normal((2, n))
    return lfilter([math.sqrt(1 - KEPT**2)], [1, -KEPT], kicks) + sensor * errors


def density(frequencies, sensor=0.0):
    return 2 * DT * ((1 - KEPT**2) / abs(1 - KEPT * np.exp(2j * np.pi * frequencies * DT)) ** 2 + sensor**2)


@pytest.fixture(scope="module")
def centred():
    return enkbf.EnKBF(OU, dt=DT).label(time_unit="s")(path(1500) - path(1500).mean())


def test_the_users_quantities_lead_the_page_in_the_users_unit(centred, tmp_path, monkeypatch):
    drawn = []
    monkeypatch.setattr(page, "pictures", lambda topics: drawn.extend(topics) or "")
    own = {"<time> scale": lambda rate: 1 / rate, "noise": centred["diffusion"]}
    said = words(centred.report(tmp_path / "a.html", "A bead", unit="µm", quantities=own))
    order = [
        "A bead",
        "Settled",
        "<time> scale",
        f"{1 / centred['rate'].mean:.4g}",
        "noise",
        "half-life",
        "µm/s",
    ]
    assert sorted(order, key=said.index) == order and "µm^2/s" in said
    (spectrum,) = next(topic for topic in drawn if topic.title == "The power spectrum").panels
    assert (spectrum.keywords["x"], spectrum.keywords["y"]) == ("frequency (Hz)", "power of x (µm^2/Hz)")


@pytest.mark.parametrize(
    ("arguments", "error", "remedy"),
    [
        ({"quantities": {"k": 3.0}}, TypeError, "'k' must be a function of the parameters"),
        ({"quantities": [abs]}, TypeError, "a dict by name"),
        ({"quantities": {"k": lambda rat: rat}}, ValueError, "among the parameters(?s:.*)quantity 'k'"),
        ({"unit": 1e-6}, TypeError, "such as 'mm'"),
    ],
)
def test_refusals(centred, tmp_path, arguments, error, remedy):
    with pytest.raises(error, match=remedy):
        centred.report(tmp_path / "a.html", **arguments)
    assert not list(tmp_path.iterdir())


def test_only_what_differs_from_zero_is_shown_in_large_type():
    x = path(1500) - path(1500).mean()

    def cards(model, x):
        return [row.name for row in text.headline(enkbf.EnKBF(model, dt=DT)(x)._summary)]

    assert cards(OU, x) == ["rate", "half_life"]
    assert cards(OU, x + 5) == ["rate", "half_life", "level"]
    assert cards(enkbf.models.Forced(OU, trend=1, cycles=[7]), x) == ["rate", "half_life"]
    assert text.cells(text.Quantity(8e-10, 1e-3, -2e-3, 2e-3))[0] == "0"
    assert text.cells(text.Quantity(8e-10, 1e-11, 7.8e-10, 8.2e-10))[0] == "8e-10"


@pytest.mark.parametrize(
    ("build", "n", "sensor", "gain"),
    [
        (lambda: enkbf.EnKBF(OU, dt=DT), 200_000, 0.0, 1),
        (lambda: enkbf.Modes(["relax", "white"], dt=DT), 4000, 0.5, 1),
        (lambda: enkbf.StateSpace(SEEN, dt=DT), 2000, 0.5, 3),
    ],
    ids=["EnKBF", "Modes", "StateSpace"],
)
def test_the_spectra_of_the_data_and_of_the_fit_are_the_true_one(build, n, sensor, gain):
    topics = build()(7 + gain * path(n, sensor))._topics()
    (panel,) = next(topic for topic in topics if topic.title == "The power spectrum").panels
    _, frequencies, power, counts, fit, even = panel.keywords["found"]
    true = gain**2 * density(frequencies, sensor)
    assert even and frequencies[0] < 3 / (n * DT) and frequencies[-1] > 0.4 / DT
    assert np.diff(np.log(frequencies)).max() < math.log(2)
    assert np.average(power / true, weights=counts) == pytest.approx(1, abs=4 * math.sqrt(2 / counts.sum()))
    assert fit == pytest.approx(true, rel=4 * math.sqrt(8 / (n * DT)) + 0.05)
    assert fit[-5:] == pytest.approx(true[-5:], rel=0.15)


def test_an_outage_takes_no_power_from_the_spectrum():
    kept = np.r_[:1000, 2500:4000]
    (found,) = enkbf.EnKBF(OU)(path(4000)[kept], DT * kept)._plotted().spectra
    # Hann's window puts most of its weight on the middle, where the outage is.
    ratio = np.average(found.power / density(found.frequencies), weights=found.counts)
    assert ratio == pytest.approx(1, abs=0.25)
