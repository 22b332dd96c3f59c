"""Train a feature network online: the filter solves for the last layer, and Adam moves the rest.

Each chunk is first a test for the network, through ``loss``, and only then data for the filter. The sums that
the filter keeps were made with the network as it was, so after each step it is refitted on the latest chunks.
"""

from collections import deque

import torch
from torch import nn
from torch.distributions import Normal

import streams
import torch_enkbf as enkbf


def true_drift(x):
    return 3 * torch.sin(2 * x) - 2 * x


def main():
    torch.manual_seed(0)  # for the network's first weights
    network = nn.Sequential(nn.Linear(1, 6), nn.Tanh()).double()
    # The prior keeps θ moderate while the features are nearly alike, and with it the first gradients.
    filt = enkbf.EnKBF(enkbf.models.Features(network, dim=1), method=enkbf.Ito(), prior=Normal(0, 10))
    optimiser = torch.optim.Adam(network.parameters(), lr=0.1)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, T_max=100)

    source = streams.SDE(true_drift, diffusion=2.0, duration=499.98, dt=0.02, chunk_size=250)
    losses, recent = [], deque(maxlen=50)
    for x, t in source:
        loss = filt.loss(x, t)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
        recent.append((x, t))
        with torch.no_grad():
            filt.reset()
            filt.update(*(torch.cat(part) for part in zip(*recent, strict=True)))
        losses.append(loss.item())
        if len(losses) % 20 == 0:
            print(f"t = {t[-1]:4.0f}   loss {sum(losses[-20:]) / 20:.3f}")

    states = torch.linspace(-1.5, 1.5, 50)[:, None]
    with torch.no_grad():
        error = (filt.drift(states)[0] - true_drift(states)).square().mean().sqrt().item()
    print(f"root-mean-square error of the drift: {error:.2f}")
    return losses, filt, recent


if __name__ == "__main__":
    main()
