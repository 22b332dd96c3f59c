"""Tracks made without the package's own sources, and a record of which files are opened."""

from pathlib import Path

import numpy as np
from scipy.signal import lfilter

import streams
import torch_enkbf as enkbf
from tests.torch_enkbf.cli.harness import write_csv

RATE, DT = 2.0, 0.01

opened = []


def ou_tracks(count, samples=100, seed=0):
    """Exact, stationary paths that revert to 0 at RATE with diffusion 1, as ``(count, samples, 1)``."""
    decay = np.exp(-RATE * DT)
    noise = np.random.default_rng(seed).standard_normal((count, samples)) / np.sqrt(2 * RATE)
    noise[:, 1:] *= np.sqrt(1 - decay**2)
    return lfilter([1], [1, -decay], noise)[..., None]


def write_tracks(count, samples=100, folder="data"):
    Path(folder).mkdir(exist_ok=True)
    tracks = ou_tracks(count, samples)
    for i, x in enumerate(tracks):
        write_csv(f"{folder}/t{i}.csv", x, DT * np.arange(samples))
    return tracks


def write_grouped(path, tracks, labels):
    """The tracks in one file, frame by frame, as a particle tracker writes them."""
    frames = range(tracks.shape[1])
    rows = (
        f"{label},{k * DT:.2f},{x[k, 0]:.12g}\n"
        for k in frames
        for label, x in zip(labels, tracks, strict=True)
    )
    Path(path).write_text("id,t,x\n" + "".join(rows))


def ou_filter(**settings):
    return enkbf.EnKBF(enkbf.models.OrnsteinUhlenbeck(), **settings)


def watched_open(path, **options):
    opened.append(path.name)
    return (streams.Tracks if "group_by" in options else streams.open)(path, **options)


def column(result, name):
    return result.table[name].to_pylist()
