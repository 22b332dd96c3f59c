"""The cost of ``score``, beside filterpy on single samples and statsmodels in bulk; and of keeping recent rows.

    pip install filterpy
    python -m benchmarks.predictions_speed

The data are a mode of rate 1 under sensor noise. Each time is the median of five runs on a filter that has taken
20,000 samples and given its estimate, and includes the refits that fall in it.
"""

import copy
import time
import warnings

import numpy as np
import torch
from filterpy.kalman import KalmanFilter
from statsmodels.tsa.statespace.sarimax import SARIMAX

import torch_enkbf as enkbf
from benchmarks import processes
from torch_enkbf import models

DT, TAKEN, SINGLE, BULK = 0.05, 20_000, 10_000, 100_000
EQUATIONS = enkbf.Equations(
    {"x": "-k * x"},
    noise={"x": "s"},
    observe={"y": "x"},
    error={"y": "r"},
    parameters={"k": 1, "s": 1, "r": 0.2},
)
FILTERS = {
    "EnKBF": lambda: enkbf.EnKBF(models.OrnsteinUhlenbeck(), dt=DT),
    "EnKBF, with a cycle": lambda: enkbf.EnKBF(models.Forced(models.OrnsteinUhlenbeck(), cycles=[24]), dt=DT),
    "Modes": lambda: enkbf.Modes(dt=DT),
    "StateSpace": lambda: enkbf.StateSpace(EQUATIONS, dt=DT),
    "EnKBF, a cubic drift": lambda: enkbf.EnKBF(models.Polynomial(1, 3), dt=DT),
}


def seconds(work, prepare=lambda: None):
    times = []
    for _ in range(5):
        given, start = prepare(), time.process_time()
        work(given)
        times.append(time.process_time() - start)
    return float(np.median(times))


def by_filterpy(x):
    filt = KalmanFilter(1, 1)
    filt.F[:], filt.H[:], filt.Q[:], filt.R[:] = np.exp(-DT), 1, 2 * DT, 0.04
    for value in x:
        filt.predict()
        filt.update(value)


def one_by_one(filt, x):
    for value in x:
        filt.score(value)
        filt.update(value)


def feeding(x, keeps_rows):
    filt = FILTERS["EnKBF"]()
    filt._feeder.keeps_rows = keeps_rows
    for chunk in x:
        filt.update(chunk)


def main():
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    x = processes.with_sensor_noise(np.random.default_rng(0), 1, 2**21, DT)[0]
    single, bulk = x[TAKEN : TAKEN + SINGLE], x[TAKEN : TAKEN + BULK]
    model = SARIMAX(bulk, order=(1, 0, 0), measurement_error=True)
    model.update([np.exp(-DT), 0.04, 2 * DT])
    print(
        "| Filter | One sample, µs | Over filterpy | In bulk, ns a sample | Over statsmodels |\n"
        + "|---" * 5
        + "|"
    )
    for name, build in FILTERS.items():
        filt, count = build(), SINGLE // (10 if "cubic" in name else 1)
        filt.update(x[:TAKEN])

        def fresh(filt=filt):
            (own := copy.deepcopy(filt)).estimate()
            return own

        each = seconds(lambda own, count=count: one_by_one(own, single[:count]), fresh) / count
        theirs = seconds(lambda _: by_filterpy(single)) / SINGLE
        together, rival = seconds(lambda own: own.score(bulk), fresh), seconds(lambda _: model.ssm.filter())
        single_cells = f"{1e6 * each:.0f} | {each / theirs:.1f}"
        print(f"| {name} | {single_cells} | {1e9 * together / BULK:.0f} | {together / rival:.2f} |")
    print(f"\nfilterpy: {1e6 * theirs:.0f} µs; statsmodels: {1e9 * rival / BULK:.0f} ns")
    for rows in (1024, 65_536):
        chunks = x.reshape(-1, rows, 1)
        ratio = np.divide(
            *(seconds(lambda _, keeps=keeps, own=chunks: feeding(own, keeps)) for keeps in (True, False))
        )
        print(f"Keeping the latest rows multiplies the feed's time by {ratio:.2f}, in chunks of {rows:,}")


if __name__ == "__main__":
    main()
