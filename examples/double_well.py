"""Learn a double well with random features, knowing nothing of its shape, from data shaken by fast chaos."""

import torch

import streams
import torch_enkbf as enkbf


def main():
    source = streams.LorenzDoubleWell(duration=500, dt=0.01)
    filt = enkbf.EnKBF(enkbf.models.RandomFeatures(dim=1, count=50, length_scale=1.0))
    for x, t in source:
        filt.update(x, t)

    lowest, highest = filt.state_range
    states = torch.linspace(lowest.item(), highest.item(), 15)[:, None]
    mean, lower, upper = filt.drift(states)
    print("     x  learned          95% band     true")
    for row in torch.cat([states, mean, lower, upper, source.drift(states)], 1).tolist():
        print("{:6.2f}  {:7.2f}  [{:6.2f}, {:6.2f}]  {:7.2f}".format(*row))
    return states, mean, lower, upper


if __name__ == "__main__":
    main()
