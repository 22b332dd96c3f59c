"""The filters whose checkpoints are kept here, one folder for each format version.

For a new version, run ``python -m tests.compatibility.checkpoints.samples v3 sgd command``, with the names of those
whose state has changed. Never rewrite an old sample.
"""

import contextlib
import lzma
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
from scipy.signal import lfilter
from torch.distributions import LogNormal, Normal

import torch_enkbf as enkbf
from torch_enkbf import models
from torch_enkbf.cli import main

HERE = Path(__file__).resolve().parent
DT, SAVED_AT, LENGTH = 0.05, 613, 900
EARLIER = 2000
EXTRA = {"rows": SAVED_AT}
RELAXING = enkbf.Equations(
    {"x": "-rate * x"}, noise={"x": "size"}, observe={"y": "x"}, parameters={"rate": 3, "size": 1}
)


def saturating(x, theta):
    return -theta * torch.tanh(x)


def filters():
    ou, prior = models.OrnsteinUhlenbeck, Normal(0.0, 2.0)
    return {
        "auto": enkbf.EnKBF(ou(), dt=DT, half_life=20, alarm=enkbf.ChangeAlarm(1e4)),
        "batch": enkbf.EnKBF(models.Polynomial(1, 3), dt=DT, method=enkbf.Delayed(0.2), batch=2),
        "rough": enkbf.EnKBF(models.RandomFeatures(1, 3), dt=DT, method=enkbf.RoughPath(0.2), prior=prior),
        "particles": enkbf.EnKBF(
            ou(),
            dt=DT,
            method=enkbf.Filtered(0.2, noise=True),
            prior=prior,
            innovation="stochastic",
            members=8,
        ),
        "nonlinear": enkbf.EnKBF(
            models.Nonlinear(saturating, 1, ["a"]), dt=DT, prior=LogNormal(0.0, 0.5), members=8
        ),
        "sgd": enkbf.SGD(ou(), dt=DT, method=enkbf.Midpoint(0.2)),
        "forced": enkbf.EnKBF(
            models.Forced(ou(), trend=1, cycles=[5]), dt=DT, diffusion=enkbf.noise.Polynomial(2)
        ),
        "modes": enkbf.Modes(["relax", "white"], dt=DT),
        "equations": enkbf.StateSpace(RELAXING, dt=DT, half_life=200, alarm=enkbf.ChangeAlarm(1e4)),
    }


def data(name):
    # RandomState's numbers are the same in every release of NumPy.
    x = lfilter([0.3], [1, -0.95], np.random.RandomState(0).standard_normal((2, LENGTH)))
    x[1, 100] = np.nan
    if name == "equations":  # so long that it is saved after its opening
        return lfilter([0.3], [1, -0.95], np.random.RandomState(0).standard_normal(LENGTH + EARLIER))
    return x if name == "batch" else x[0]


def run_command(folder, rows):
    """Write the first ``rows`` of a file into ``folder``, and run the command line on it with a checkpoint."""
    table, state = Path(folder, "path.csv"), Path(folder, "state.pt")
    table.write_text(
        "t,x\n" + "".join(f"{DT * n:.2f},{x:.6f}\n" for n, x in enumerate(data("command")[:rows]))
    )
    assert main(["run", str(table), "--checkpoint", str(state), "--no-tensorboard", "--json"]) == 0


if __name__ == "__main__":
    version = HERE / sys.argv[1]
    version.mkdir(exist_ok=True)
    for name in sys.argv[2:]:
        filt = (filters() | {"command": None})[name]
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
            if filt is None:
                run_command(".", SAVED_AT)
            else:
                filt.update(data(name)[..., : SAVED_AT - LENGTH])
                enkbf.save(filt, "state.pt", EXTRA)
            (version / f"{name}.pt.xz").write_bytes(lzma.compress(Path("state.pt").read_bytes()))
