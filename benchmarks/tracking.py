"""Delays and false alarms of ``ChangeAlarm``, and the coverage of a filter that forgets.

python benchmarks/tracking.py [--paths 200]
"""

import argparse
import warnings

import numpy as np
import torch
from families import FAMILIES

import streams
import torch_enkbf as enkbf

FALSE_ALARM_TIME = 20_000


def first_alarms(source, model, after=0.0):
    """Return each path's first alarm later than ``after``; infinite if there is none."""
    filt = enkbf.EnKBF(model, batch=source.batch, alarm=enkbf.ChangeAlarm(FALSE_ALARM_TIME))
    times = np.full(source.batch, np.inf)
    for x, t in source:
        filt.update(x, t)
        if t[-1] > after:
            latest = np.array([np.inf if a is None else a.time for a in filt.estimate().last_alarm])
            times = np.where(np.isinf(times) & (latest > after), latest, times)
        if np.isfinite(times).all():
            break
    return times


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paths", type=int, default=200)
    paths = parser.parse_args().paths
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", enkbf.EstimateWarning)
    common = {"dt": 0.002, "batch": paths, "chunk_size": 20_000}

    jumping = streams.TwoScale(theta=streams.Jump(1, 2, at=300), duration=600, seed=0, **common)
    model = enkbf.models.ScaledLinear(jumping.drift_matrix)
    delays = first_alarms(jumping, model, after=300) - 300
    print(
        f"θ from 1 to 2 at t = 300: median delay {np.median(delays):.1f}, caught {np.isfinite(delays).mean():.1%}"
    )

    filt = enkbf.EnKBF(model, batch=paths, half_life=50)
    for x, t in jumping:
        filt.update(x, t)
    lower, upper = filt.estimate().interval()
    print(
        f"half_life=50, at t = 600: covers 2 in {((lower < 2) & (upper > 2)).double().mean():.1%}", flush=True
    )

    for name in ("two-scale", "sensor", "coarse", "cir"):
        family = FAMILIES[name]
        source = family.make(**common | {"dt": family.dt}, duration=1000, seed=paths)
        raised = np.isfinite(first_alarms(source, family.model(source))).mean()
        print(f"{family.title}, unchanged for 1000: an alarm in {raised:.1%} of runs", flush=True)


if __name__ == "__main__":
    main()
