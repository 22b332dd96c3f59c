"""A linear model's whole record as one Gaussian, built on a fine grid with SciPy's matrix exponential."""

import numpy as np
from scipy.linalg import expm
from scipy.stats import multivariate_normal

A = np.array([[-1.3, 0.9], [0.4, -0.5]])
B, C, G = np.array([0.7, -0.2]), np.array([0.3, 0.0]), np.array([0.5, 0.8])
H, ERROR = np.array([[1.0, 0.0], [0.5, 2.0]]), np.array([0.2, 0.4])
MEAN, STD = np.array([1.0, -0.5]), np.array([0.3, 0.6])

DRIFT = {"a": "-1.3 * a + 0.9 * b + 0.7 * u + 0.3", "b": "(4 * a - 5 * b) / 10 - 0.2 * u"}
REST = {
    "noise": {"a": 0.5, "b": 0.8},
    "observe": {"first": "a", "second": "a / 2 + 2 * b"},
    "error": {"first": 0.2, "second": 0.4},
    "initial": {"a": (1, 0.3), "b": (-0.5, 0.6)},
    "inputs": ["u"],
    "parameters": {},
}


def record(n=25, seed=0):
    """Uneven times with a gap and a repeat, an input, values with holes, and their errors. Times are sixteenths."""
    random = np.random.default_rng(seed)
    steps = random.integers(4, 10, n) / 16
    steps[[0, 7, 12]] = 0, 3, 0
    y = random.standard_normal((n, 2))
    y[random.random((n, 2)) < 0.3] = np.nan
    return steps.cumsum(), random.standard_normal(n), y, random.uniform(0, 0.5, (n, 2))


def course(t, u, kind):
    """Return the input as a function of a time inside the step to a row."""
    rows = np.arange(len(t))
    before, after = np.maximum(rows - 1, 0), np.minimum(rows + 1, len(t) - 1)
    slopes = (u[after] - u[before]) / (t[after] - t[before])

    def value(row, time):
        h = t[row] - t[row - 1]
        s = (time - t[row - 1]) / h
        ends = (1 + 2 * s) * (1 - s) ** 2 * u[row - 1] + s**2 * (3 - 2 * s) * u[row]
        cubic = ends + h * s * (1 - s) * ((1 - s) * slopes[row - 1] - s * slopes[row])
        return {
            "hold": u[row - 1],
            "backward": u[row],
            "linear": u[row - 1] + s * (u[row] - u[row - 1]),
            "cubic": cubic,
        }[kind]

    return value


def joint(t, u, kind, exposure=0.0):
    """Return the mean and covariance of all rows' states, followed by all rows' noiseless observations.

    Each column's integral is a further state, and a mean over an exposure is the difference of two of its values.
    """
    h, drift = 1 / 16, np.block([[A, np.zeros((2, 2))], [H, np.zeros((2, 2))]])
    both = expm(
        h * np.block([[-drift, np.diag([*G**2, 0, 0])], [np.zeros((4, 4)), drift.T]])
    )  # Van Loan 1978
    step, noise = both[4:, 4:].T, both[4:, 4:].T @ both[:4, 4:]
    count, value = round(t[-1] / h) + 1, course(t, u, kind)
    nodes, weights = np.polynomial.legendre.leggauss(5)
    pushes = [
        expm(drift * h * (1 - node) / 2)[:, :2] * weight * h / 2
        for node, weight in zip(nodes, weights, strict=True)
    ]
    means, cov = np.zeros((count, 4)), np.zeros((count, 4, count, 4))
    means[0, :2], cov[0, :2, 0, :2] = MEAN, np.diag(STD**2)
    for k in range(1, count):
        row, times = t.searchsorted((k - 0.5) * h), (k - 1 + (1 + nodes) / 2) * h
        means[k] = step @ means[k - 1] + sum(
            push @ (B * value(row, at) + C) for push, at in zip(pushes, times, strict=True)
        )
        cov[k, :, :k] = np.tensordot(step, cov[k - 1, :, :k], 1)
        cov[:k, :, k] = cov[k, :, :k].transpose(1, 2, 0)
        cov[k, :, k] = step @ cov[k - 1, :, k - 1] @ step.T + noise
    picks = np.zeros((2, len(t), 2, count, 4))
    for row, k in enumerate(np.round(t / h).astype(int)):
        picks[0, row, :, k, :2] = np.eye(2)
        if exposure:
            picks[1, row, :, k, 2:] += np.eye(2) / exposure
            picks[1, row, :, max(k - round(exposure / h), 0), 2:] -= np.eye(2) / exposure
        else:
            picks[1, row, :, k, :2] = H
    picks = picks.reshape(4 * len(t), -1)
    return picks @ means.ravel(), picks @ cov.reshape(4 * count, -1) @ picks.T


def given(mean, cov, y, errors):
    """Return the log-density of ``y``, and the means and deviations ``(2, n, 2)`` of ``joint`` given them."""
    seen = y.size + np.flatnonzero(~np.isnan(y))
    values = y[~np.isnan(y)]
    spread = cov[np.ix_(seen, seen)] + np.diag((ERROR**2 + errors**2)[~np.isnan(y)])
    gain = np.linalg.solve(spread, cov[seen]).T
    variances = (cov - gain @ cov[seen]).diagonal().clip(0)
    density = multivariate_normal(mean[seen], spread).logpdf(values)
    return (
        density,
        (mean + gain @ (values - mean[seen])).reshape(2, -1, 2),
        np.sqrt(variances).reshape(2, -1, 2),
    )
