"""Simulate the table that corrects intervals near a unit root.

python benchmarks/unit_root_table.py > torch_enkbf/results/unit_root_table.csv

Each path is an Ornstein-Uhlenbeck process on a record of length 1, fitted together with a polynomial in time.
``torch_enkbf/results/unit_root.py`` says how the table is read.
"""

import numpy as np
from scipy.signal import lfilter
from scipy.special import ndtr, stdtrit

PATHS, BATCH, SAMPLES, SEGMENTS = 40_000, 200, 384, 48
TERMS = (0, 1, 2, 3, 5, 8, 16, 32)
RATES = (0, 1, 2, 4, 7, 11, 17, 26, 40, 70, 120)
DEVIATES = (-2.576, -1.96, 0.0, 1.96, 2.576)


def paths(rate, random):
    """Return paths that start at 0, the same started in the steady state, and the noise of each next step."""
    decay, kicks = np.exp(-rate / SAMPLES), random.standard_normal((BATCH, SAMPLES + 1))
    kicks[:, 0] = 0
    from_zero = lfilter([1], [1, -decay], kicks)[:, :-1]
    start = random.standard_normal((BATCH, 1)) / (np.sqrt(1 - decay**2) if rate else np.inf)
    return from_zero, from_zero + start * decay ** np.arange(SAMPLES), kicks[:, 1:]


def by_segment(left, right):
    shape = len(left), SEGMENTS, SAMPLES // SEGMENTS
    return np.einsum("bsn,bsn->bs", left.reshape(shape), right.reshape(shape))


def fit(x, noise, basis):
    """Return the decay's t-statistic, error and degrees of freedom, as ``sums/standard_errors.py`` finds them."""
    x, noise = (part - part @ basis @ basis.T for part in (x, noise))
    grams, scores, count = by_segment(x, x), by_segment(x, noise), basis.shape[1] + 1
    gram = grams.sum(1, keepdims=True)
    error = scores.sum(1, keepdims=True) / gram
    leverage = (grams / gram + by_segment(basis.T, basis.T).sum(0)) / count
    scatter = (((scores - grams * error) / gram) ** 2 / (1 - leverage)).sum(1)
    dof = 1 / (leverage**2).sum(1) - 1
    shrink = np.minimum((count - 1) / dof, 1)
    std = np.sqrt((1 - shrink) * scatter + shrink / gram[:, 0])
    return -error[:, 0] / std, std, dof / ((1 - shrink) ** 2 + shrink * (2 - shrink) / count)


def fits(rate, random):
    """Return ``(terms, 3, paths)``. Without a level, a start far from 0 would be a signal, so there is none."""
    basis = np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, SAMPLES), max(TERMS) - 1))[0]
    from_zero, steady, noise = paths(rate, random)
    return np.array([fit(steady if terms else from_zero, noise, basis[:, :terms].copy()) for terms in TERMS])


def row(rate, statistic, std, dof):
    usual, shifts = np.median(std), []
    for z in DEVIATES:
        share = np.minimum(std / usual, usual / std if z < 0 else 1)
        grid = np.geomspace(1, 1e4, 200)
        student = np.interp(dof, grid, stdtrit(grid, ndtr(z)))
        shifts.append(np.quantile((statistic - student) / share, ndtr(z)))
    return ",".join(f"{value:.2f}" for value in (usual * SAMPLES * np.exp(rate / SAMPLES), *shifts))


def main():
    rows = []
    for rate in RATES:
        random = np.random.default_rng(0)  # the same noise for every rate keeps the table smooth
        results = np.concatenate([fits(rate, random) for _ in range(PATHS // BATCH)], 2)
        rows.append([row(rate, *result) for result in results])
    print("terms", "rate", "std", *DEVIATES, sep=",")
    for terms, column in zip(TERMS, zip(*rows, strict=True), strict=True):
        for rate, text in zip(RATES, column, strict=True):
            print(terms, rate, text, sep=",")


if __name__ == "__main__":
    main()
