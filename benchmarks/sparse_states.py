"""Bias and coverage when the state is read less often than its input: python benchmarks/sparse_states.py [PATHS].

The plant is dX = (−rate·X + u) dt + noise, read 600 times. The input has a row each day. It is rain, which falls on
three days in ten whatever fell before, or else it wanders, with a memory as long as the step between two readings.
The noise moves X by 0.3 of what the input does.
"""

import itertools
import sys

import numpy as np
from scipy.signal import lfilter

import torch_enkbf as enkbf

READINGS, NOISE, BATCH = 600, 0.3, 100


def simulate(random, kind, every, rate):
    """Return the readings and the inputs, each ``(BATCH, days)``."""
    days, kept = every * READINGS + 1, np.exp(-rate)
    shape = BATCH, days + int(8 / rate)  # the first days reach the steady state
    if kind == "rain":
        u = random.exponential(1, shape) * (random.random(shape) < 0.3)
    else:
        u = lfilter([1], [1, -np.exp(-1 / every)], random.standard_normal(shape))
    driven = lfilter([0, (1 - kept) / rate], [1, -kept], u)[:, -days:]
    noise = lfilter([1], [1, -kept], random.standard_normal(shape))[:, -days:]
    x = driven + noise * (NOISE * driven.std() / noise.std())
    x[:, np.arange(days) % every > 0] = np.nan
    return x, u[:, -days:]


def main(paths=400, seed=2027):
    names = "Input | Days | Rate·step | Rate: bias | Coverage | Gain: bias | Coverage | Warned"
    print(f"| {names} |\n" + "|---" * 8 + "|")
    for kind, every, product in itertools.product(("rain", "wandering"), (3, 14), (0.1, 0.3, 0.6, 1.0, 2.0)):
        random, rate, rows = np.random.default_rng([seed, every, int(10 * product)]), product / every, []
        for _ in range(paths // BATCH):
            x, u = simulate(random, kind, every, rate)
            filt = enkbf.EnKBF(
                enkbf.models.Forced(enkbf.models.OrnsteinUhlenbeck(), inputs=["u"]), batch=BATCH
            )
            filt.update(x, np.arange(x.shape[1]), u[..., None])
            batch = filt.estimate(warn=False)
            for b in range(BATCH):
                pairs = (batch[b]["rate"], rate), (batch[b]["input:u"], 1.0)
                scores = [(q.mean / true - 1, q.lower <= true <= q.upper) for q, true in pairs]
                warned = any("mean over each step" in text for text in batch[b].warnings)
                rows.append([*scores[0], *scores[1], warned])
        (rate_bias, _, gain_bias, *_), (_, covered, _, gain_covered, warned) = (
            np.median(rows, 0),
            np.mean(rows, 0),
        )
        figures = f"{rate_bias:+.1%} | {covered:.3f} | {gain_bias:+.1%} | {gain_covered:.3f} | {warned:.0%}"
        print(f"| {kind} | {every} | {product:g} | {figures} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
