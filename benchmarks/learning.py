"""The memory of a training loop over 10⁴ chunks, with the graph cut, and for contrast with it kept.

python benchmarks/learning.py
"""

import resource

import torch
from torch import nn

import streams
import torch_enkbf as enkbf

CHUNK = 32


def peak_memory(chunks: int, keep_graph: bool) -> list[int]:
    """Train through both ``loss`` and ``update``, and return the process's peak memory after each tenth."""
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 3)).double()
    filt = enkbf.EnKBF(
        enkbf.models.Features(network, 1), method=enkbf.Ito(), half_life=50, keep_graph=keep_graph
    )
    optimiser, peaks = torch.optim.Adam(network.parameters(), lr=1e-3), []
    source = streams.DoubleWell(dt=0.01, chunk_size=CHUNK)
    for count, (x, t) in zip(range(1, chunks + 1), source, strict=False):
        optimiser.zero_grad()
        if count > 20:
            filt.loss(x, t).backward()
        optimiser.step()
        filt.update(x, t)  # with gradients on: the case in which a graph could pile up
        if count % (chunks // 10) == 0:
            peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    return peaks


if __name__ == "__main__":
    for chunks, keep_graph in ((10_000, False), (1000, True)):
        peaks = peak_memory(chunks, keep_graph)
        growth = peaks[-1] / peaks[0]
        print(
            f"keep_graph={keep_graph}: peak after {chunks} chunks / after {chunks // 10} = {growth:.4f}",
            flush=True,
        )
