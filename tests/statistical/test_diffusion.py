"""Coverage of the diffusion, and of a trap's stiffness rate / diffusion, on paths from SciPy's own recursions."""

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

import torch_enkbf as enkbf

RATE, DIFFUSION = 1.0, 2.0


def decaying(kicks, rate, dt):
    """Return exact Ornstein-Uhlenbeck paths of variance 1 for ``kicks (paths, n)`` of variance 1."""
    kept = np.exp(-rate * dt)
    return lfilter([np.sqrt(1 - kept**2)], [1, -kept], kicks, zi=kept * kicks[:, -1:])[0]


def paths(count, seed, n=10_000, dt=0.05, sensor=0.0, fast=0.0, tails=None, spells=None):
    """The time scale of a ``fast`` forcing and of loud ``spells``, and the dof of Student's ``tails``."""
    random = np.random.default_rng(seed)
    kicks = random.standard_normal((count, n))
    if tails:
        kicks = random.standard_t(tails, (count, n)) * np.sqrt(1 - 2 / tails)
    if spells:  # a variance whose logarithm has the deviation 0.7
        kicks *= np.exp((0.7 * decaying(random.standard_normal((count, n)), 1 / spells, dt) - 0.7**2 / 2) / 2)
    if fast:  # x′ = −x + p, where p forgets within that time; in steps five times as fine
        force = decaying(random.standard_normal((count, 5 * n)), 1 / fast, dt / 5)
        x = decaying(force * np.sqrt(np.tanh(dt / 10 / fast)), RATE, dt / 5)[:, ::5]
    else:
        x = decaying(kicks, RATE, dt)
    return torch.from_numpy(x + sensor * random.standard_normal((count, n)))[..., None], dt


def drift(kind=enkbf.EnKBF, **settings):
    return lambda **more: kind(enkbf.models.OrnsteinUhlenbeck(), **settings, **more)


def modes(*terms):
    return lambda **more: enkbf.Modes(terms or None, **more)


CASES = {
    "clean": (drift(), {}),
    "short": (drift(), {"n": 1000}),
    "fine step": (drift(), {"n": 40_000, "dt": 0.005}),
    "coarse step": (drift(), {"n": 3000, "dt": 0.5}),
    "very coarse step": (drift(), {"n": 3000, "dt": 1.0}),
    "faint sensor noise": (drift(), {"sensor": 0.05}),
    "sensor noise": (drift(), {"sensor": 0.3}),
    "strong sensor noise": (drift(), {"sensor": 1.0, "n": 30_000, "dt": 0.02}),
    "sensor noise, fine step": (drift(), {"sensor": 0.2, "n": 60_000, "dt": 0.008}),
    "two scales": (drift(), {"fast": 0.02, "n": 30_000, "dt": 0.01}),
    "a scale within the step": (drift(), {"fast": 0.01, "dt": 0.02}),
    "heavy tails": (drift(), {"tails": 5}),
    "short spells": (drift(), {"spells": 1.0}),
    "long spells": (drift(), {"spells": 10.0, "n": 30_000}),
    "half-life": (drift(half_life=100.0), {"n": 20_000}),
    "Delayed": (drift(method=enkbf.Delayed(0.1)), {"sensor": 0.2}),
    "Ito": (drift(method=enkbf.Ito()), {"dt": 0.01, "n": 20_000}),
    "Subsampled": (drift(method=enkbf.Subsampled(0.05)), {"dt": 0.01, "n": 20_000}),
    "Midpoint": (drift(method=enkbf.Midpoint(0.05)), {"dt": 0.01, "n": 20_000}),
    "SGD": (drift(enkbf.SGD), {"dt": 0.01, "n": 20_000}),
    "Modes": (modes("relax"), {}),
    "Modes, coarse step": (modes("relax"), {"n": 3000, "dt": 0.5}),
    "Modes, sensor noise": (modes("relax", "white"), {"sensor": 0.3}),
    "Modes, chosen": (modes(), {"sensor": 0.3, "n": 5000}),
    "Modes, heavy tails": (modes("relax"), {"tails": 5}),
}
# Where an interval is known to fall short: the diffusion's (0) when the sensor hides most of it, and the
# stiffness's (1) when the rate's own covers only about 89%.
SHORT = {("strong sensor noise", 0), ("faint sensor noise", 1), ("Midpoint", 1), ("SGD", 1)}


def stiffness(rate, diffusion):
    return rate / diffusion


def study(case, count, seed):
    """Return the diffusion and the stiffness of each path, ``(2, 4, count)``."""
    build, settings = CASES[case]
    found = []
    for part in range(count // 100):
        x, dt = paths(100, [seed, part], **settings)
        filt = build(dt=dt, batch=100)
        filt.update(x)
        estimate = filt.estimate(warn=False)
        found.append([np.array(q) for q in (estimate["diffusion"], estimate.derive(stiffness))])
    return np.concatenate(found, -1)


@pytest.mark.long
@pytest.mark.parametrize("case", CASES)
def test_intervals_cover(case):
    """The bounds are 93% to 97%, and two standard errors of 600 paths."""
    for which, (_, _, lower, upper) in enumerate(study(case, 600, 0)):
        truth, least = (DIFFUSION, RATE / DIFFUSION)[which], 0.86 if (case, which) in SHORT else 0.912
        assert least < np.mean((lower < truth) & (truth < upper)) < 0.984
