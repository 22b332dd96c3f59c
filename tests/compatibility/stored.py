"""Results as JSON: what is kept of an estimate, and how closely a later release must repeat it."""

import json

import numpy as np
import pytest

EXACT = ("names", "status", "advice", "alarms", "alarm_samples", "samples", "skipped", "outages")


def rounded(values, digits=10):
    """A flat list. Its numbers are finite, or None."""
    return [float(f"{value:.{digits}g}") if np.isfinite(value) else None for value in np.ravel(values)]


def summary(estimate):
    """One record for each stream of the estimate."""
    if estimate.mean.ndim > 1:
        return [summary(estimate[stream])[0] for stream in range(len(estimate.mean))]
    record = {
        "names": list(estimate.names),
        "status": estimate.status,
        "advice": [advice.kind for advice in estimate.advice],
        "alarms": estimate.alarms,
        "alarm_samples": estimate.last_alarm and estimate.last_alarm.samples,
        "samples": estimate.samples,
        "skipped": estimate.skipped,
        "outages": estimate.outages,
        "lag": rounded(estimate.lag)[0],
        "mean": rounded(estimate.mean.numpy()),
        "std": rounded(estimate.std.numpy()),
        "diffusion": rounded(estimate.diffusion.diagonal().numpy()),
    }
    if estimate.noise:
        record["noise_mean"] = rounded([quantity.mean for quantity in estimate.noise.values()])
        record["noise_std"] = rounded([quantity.std for quantity in estimate.noise.values()])
    return [record]


def assert_matches(records, expected):
    """Means agree to a thousandth of a standard error, other numbers to 10⁻⁶, and words and counts exactly."""
    for ours, theirs in zip(records, expected, strict=True):
        assert ours.keys() == theirs.keys()
        for key, value in theirs.items():
            if key in EXACT:
                assert ours[key] == value, key
            elif key.endswith("mean"):
                errors = np.subtract(ours[key], value) / theirs[key.replace("mean", "std")]
                assert np.abs(errors).max() < 1e-3, key
            else:
                assert ours[key] == pytest.approx(value, rel=1e-6, abs=0), key


def read(path):
    return json.loads(path.read_text(encoding="utf-8"))


def add_missing(path, names, compute):
    """Store the records ``compute(name)`` of each name that the file lacks. What it holds is never rewritten."""
    entries = read(path) if path.exists() else {}
    entries |= {name: compute(name) for name in names if name not in entries}

    def lines(record):
        return ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in record.items())

    blocks = (
        f"{json.dumps(name)}: [" + ", ".join(f"{{\n{lines(record)}\n}}" for record in records) + "]"
        for name, records in entries.items()
    )
    path.write_text("{\n" + ",\n".join(blocks) + "\n}\n", encoding="utf-8")
