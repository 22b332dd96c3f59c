"""Learn an unknown force with a network, when only a part of the state is measured.

A bead with inertia moves in a force with two wells. A camera gives its position, with noise, and nothing gives its
velocity. ``score`` tracks both, and the log density of its predictions is a loss for the network.
"""

import numpy as np
import torch
from torch import nn

import torch_enkbf as enkbf

FRICTION, KICK, BLUR = 0.7, 1.0, 0.05
DT, ROWS, TRACKS, HELD_OUT = 0.2, 100, 120, 10


def true_force(x):
    return x - x**3


class Acceleration(nn.Module):
    """Its arguments are named for the states."""

    def __init__(self):
        super().__init__()
        self.network = nn.Sequential(nn.Linear(1, 16), nn.SiLU(), nn.Linear(16, 1))
        self.friction = nn.Parameter(torch.tensor(1.5))

    def force(self, x):
        return self.network(x[:, None])[:, 0]

    def forward(self, x, v):
        return self.force(x) - self.friction * v


def bead(acceleration):
    return enkbf.Equations(
        {"x": "v", "v": acceleration},
        noise={"v": KICK},
        observe={"position": "x"},
        error={"position": BLUR},
        initial={"x": (0, 1), "v": (0, 1)},
        parameters={},
    )


def loss(filt, track):
    """The filter has taken no data, so each track stands alone."""
    return -filt.score(track).log_density.mean()


@torch.no_grad()
def validated(filt, tracks):
    return np.mean([loss(filt, track).item() for track in tracks])


def main():
    truth = bead(f"x - x**3 - {FRICTION} * v")
    positions = truth.simulate(DT * np.arange(ROWS * (TRACKS + HELD_OUT)))[1].split(ROWS)
    training, held_out = positions[:TRACKS], positions[TRACKS:]

    torch.manual_seed(0)  # for the network's first weights
    acceleration = Acceleration().double()
    filt = enkbf.StateSpace(bead(acceleration), dt=DT)
    optimiser = torch.optim.Adam(filt.parameters(), lr=0.2, betas=(0.8, 0.95))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, T_max=TRACKS)

    losses = {"untrained": validated(filt, held_out)}
    for track in training:
        optimiser.zero_grad()
        loss(filt, track).backward()
        optimiser.step()
        schedule.step()
    losses["trained"] = validated(filt, held_out)
    losses["true"] = validated(enkbf.StateSpace(truth, dt=DT), held_out)

    for name, value in losses.items():
        print(f"held-out loss of the {name} force: {value:.3f}")
    print(f"friction: {acceleration.friction.item():.2f}, where the truth is {FRICTION}")
    print("    x   learned force   true force")
    x = torch.linspace(-1.5, 1.5, 7, dtype=torch.float64)
    for row in zip(x, acceleration.force(x).detach(), true_force(x), strict=True):
        print("{:5.1f} {:15.2f} {:12.2f}".format(*row))
    return acceleration, losses


if __name__ == "__main__":
    main()
