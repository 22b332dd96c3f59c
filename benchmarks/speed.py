"""Speed beside other tools, each pair measured in one run, on one thread unless stated.

pip install filterpy river padasip StochasticForceInference torchsde threadpoolctl
python benchmarks/speed.py [NAME ...]
"""

import sys
import time
import warnings

import numpy as np
import torch
from threadpoolctl import threadpool_limits

import streams
import torch_enkbf as enkbf

DT, CHUNK, SAMPLES, ROUNDS = 1e-3, 65_536, 8_000_000, 3
A = streams.TwoScale().drift_matrix.numpy()


def seconds(work, repeats=7):
    """Return the least wall time of ``work``, after one run to warm it."""
    work()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def path(samples, kind=streams.TwoScale, **options):
    return torch.cat([x for x, _ in kind(duration=(samples - 1) * DT, dt=DT, **options)], -2).numpy()


def new_filter(model=None, **options):
    return enkbf.EnKBF(model or enkbf.models.ScaledLinear(A), dt=DT, **options)


def stream_through(filt, x, chunk=CHUNK):
    for start in range(0, x.shape[-2], chunk):
        filt.update(x[..., start : start + chunk, :])
    return filt.estimate()


def least_squares(x):
    features = x[:-1] @ A.T
    return np.vdot(features, np.diff(x, axis=0)) / (np.vdot(features, features) * DT)


def kalman(x):
    """filterpy's filter, with θ as its state and each increment as a measurement."""
    from filterpy.kalman import KalmanFilter

    filt = KalmanFilter(dim_x=1, dim_z=2)
    filt.R *= DT
    pairs = list(zip(np.diff(x, axis=0), (x[:-1] @ A.T * DT)[..., None], strict=True))

    def work():
        for increment, matrix in pairs:
            filt.update(increment, H=matrix)

    return seconds(work) / len(pairs)


def online_rivals(x):
    """Return the time for a sample of each online tool. The scalar ones take its two coordinates in turn."""
    import padasip
    from river import linear_model

    features, increments = (x[:-1] @ A.T * DT).reshape(-1, 1), np.diff(x, axis=0).ravel()
    pairs = [({"a": a}, y) for a, y in zip(features[:, 0].tolist(), increments.tolist(), strict=True)]

    def river():
        model = linear_model.BayesianLinearRegression()
        for row, y in pairs:
            model.learn_one(row, y)

    return {
        "filterpy's Kalman filter": kalman(x),
        "river's Bayesian regression": seconds(river) / len(x),
        "padasip's RLS": seconds(lambda: padasip.filters.FilterRLS(1, mu=1.0).run(increments, features))
        / len(x),
    }


def bulk():
    x = path(SAMPLES)
    ours, work = (
        seconds(lambda: stream_through(new_filter(), x)) / SAMPLES,
        "`Auto`, d = 2, p = 1, chunks of 65,536",
    )
    yield work, "offline NumPy least squares", ours, seconds(lambda: least_squares(x)) / SAMPLES, 1.2
    yield "The same", "one pass of summing the array", ours, seconds(x.sum) / SAMPLES, None
    name, fastest = min(online_rivals(x[:5000]).items(), key=lambda item: item[1])
    yield "The same", f"{name}, the fastest online tool", ours, fastest, 2000


def sfi():
    from rivals import sfi_fit

    x, model = path(1_000_000), enkbf.models.ScaledLinear(A)
    ours = seconds(lambda: stream_through(new_filter(), x))
    theirs = seconds(lambda: sfi_fit(model, x, DT * np.arange(len(x)), errors=False), repeats=2)
    yield "The same, 10⁶ samples", "StochasticForceInference, warm", ours / len(x), theirs / len(x), 200


def small():
    x = path(512 * 1024)
    theirs, rows, chunks = kalman(x[:5000]), list(x[:100_000]), list(x.reshape(-1, 1024, 2))

    def singly():
        filt = new_filter()
        for row in rows:
            filt.update(row)
        filt.estimate()

    def estimating():
        filt = new_filter()
        for chunk in chunks:
            filt(chunk)

    yield "`update`, one sample", "filterpy's `update`", seconds(singly) / len(rows), theirs, 3
    yield "`filt(x)`, 1,024 samples", "filterpy over the same", seconds(estimating) / len(x), theirs, 100


def nonlinear():
    from filterpy.kalman import EnsembleKalmanFilter

    x = path(SAMPLES, streams.OrnsteinUhlenbeck, drift_matrix=-2)
    model = enkbf.models.Nonlinear(
        lambda x, theta: -theta[..., :1] * torch.tanh(theta[..., 1:] * x), 1, ["a", "b"]
    )
    prior = torch.distributions.LogNormal(0.0, 0.7)
    ours = seconds(lambda: stream_through(new_filter(model, prior=prior), x), repeats=1) / len(x)

    def ensemble(count=500):
        now = [x[0]]
        filt = EnsembleKalmanFilter(
            np.ones(2),
            0.1 * np.eye(2),
            1,
            DT,
            64,
            lambda theta: -theta[0] * np.tanh(theta[1] * now[0]) * DT,
            None,
        )
        filt.R *= DT
        for n in range(count):
            now[0] = x[n]
            filt.update(x[n + 1] - x[n])

    yield (
        "`Nonlinear`, 64 members",
        "filterpy's ensemble filter, `update` alone",
        ours,
        seconds(ensemble) / 500,
        500,
    )


def wide():
    x = path(1_000_000, streams.OrnsteinUhlenbeck, drift_matrix=-np.eye(32))
    ours = seconds(lambda: stream_through(new_filter(enkbf.models.Linear(32, offset=False)), x), repeats=2)
    theirs = seconds(lambda: np.linalg.solve(x[:-1].T @ x[:-1] * DT, x[:-1].T @ np.diff(x, axis=0)))
    yield "`Linear`, d = 32", "NumPy's normal equations", ours / len(x), theirs / len(x), 0.15


def threads():
    x = path(8 * 8192, batch=1000)
    chunks = [np.ascontiguousarray(x[:, start : start + 8192]) for start in range(0, x.shape[1], 8192)]

    def work():
        filt = new_filter(batch=1000)
        for chunk in chunks:
            filt.update(chunk)
        filt.estimate()

    times = []
    for count in (2, 1):
        torch.set_num_threads(count)
        times.append(seconds(work, repeats=3) / x[..., 0].size)
    yield "1,000 batched streams, two threads", "one thread", *times, 1.6


def source():
    import sources

    for work, beside, ratio, target in sources.measure():
        yield work, beside, None, ratio, target


BENCHMARKS = {work.__name__: work for work in (bulk, sfi, small, nonlinear, wide, threads, source)}


def measure(names):
    """Return the rows, with each side's least time over the rounds, which evens out a shared machine's moods."""
    best = {}
    for name in ROUNDS * names:
        torch.set_num_threads(1)
        with threadpool_limits(1, "blas"):
            for index, (work, beside, ours, theirs, target) in enumerate(BENCHMARKS[name]()):
                _, _, our_best, their_best, _ = best.get((name, index), (0, 0, ours, theirs, 0))
                best[name, index] = (
                    work,
                    beside,
                    ours and min(ours, our_best),
                    min(theirs, their_best),
                    target,
                )
    return best.values()


if __name__ == "__main__":
    warnings.simplefilter("ignore", enkbf.EstimateWarning)
    print("| Work | Beside | Ours, ns a sample | Speed ratio | Target |\n|---|---|---|---|---|")
    for work, beside, ours, theirs, target in measure(sys.argv[1:] or list(BENCHMARKS)):
        ratio = theirs / (ours or 1)
        cells = [work, beside, f"{ours * 1e9:,.1f}" if ours else "", f"{ratio:,.{2 * (ratio < 10)}f}×"]
        print("| " + " | ".join([*cells, f"{target:,g}×" if target else ""]) + " |")
