"""Train a feature network online: the filter solves for the last layer, and Adam moves the rest.

Each chunk is first a test for the network, through ``loss``, and only then data for the filter. The sums that
the filter keeps were made with the network as it was, so ``half_life`` lets them fade as it moves.
"""

import torch
from torch import nn

import streams
import torch_enkbf as enkbf


def true_drift(x):
    return torch.sin(3 * x) * 2 - x


def main():
    torch.manual_seed(0)  # for the network's first weights
    network = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 4), nn.Tanh()).double()
    filt = enkbf.EnKBF(enkbf.models.Features(network, dim=1), method=enkbf.Ito(), half_life=50)
    optimiser = torch.optim.Adam(network.parameters(), lr=0.02)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, T_max=200)

    source = streams.SDE(true_drift, diffusion=2.0, duration=999.98, dt=0.02, chunk_size=250)
    losses = []
    for x, t in source:
        loss = filt.loss(x, t)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
        with torch.no_grad():
            filt.update(x, t)
        losses.append(loss.item())
        if len(losses) % 40 == 0:
            print(f"t = {t[-1]:4.0f}   loss {sum(losses[-40:]) / 40:.3f}")

    states = torch.linspace(-1.5, 1.5, 50)[:, None]
    with torch.no_grad():
        error = (filt.drift(states)[0] - true_drift(states)).square().mean().sqrt().item()
    print(f"root-mean-square error of the drift: {error:.2f}")
    return losses, filt


if __name__ == "__main__":
    main()
