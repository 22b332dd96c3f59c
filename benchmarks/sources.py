"""The TwoScale source beside torchsde, on the same system at the same step, with one thread.

pip install -c constraints.txt torchsde
python benchmarks/sources.py
"""

import time
from collections.abc import Callable

import torch
import torchsde

import streams

STEP = 1e-4


class TwoScaleEquation:
    """The system of (X, P) as torchsde wants it: one matrix product for the drift, and constant noise."""

    sde_type = "ito"
    noise_type = "diagonal"

    def __init__(self, source: streams.TwoScale, batch: int) -> None:
        fast = source.correction / source.epsilon
        slow = source.drift_matrix
        self.transposed = torch.cat([torch.cat([slow, fast], 1), torch.cat([0 * slow, -fast], 1)]).T
        self.noise = torch.tensor([0, 0, 1, 1], dtype=torch.float64).repeat(batch, 1)

    def f(self, t: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        return y @ self.transposed

    def g(self, t: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        return self.noise


def ours(steps: int, batch: int) -> None:
    for _ in streams.TwoScale(duration=steps * STEP, dt=STEP, batch=batch):
        pass


@torch.no_grad()
def theirs(steps: int, batch: int) -> None:
    """Euler's scheme, torchsde's cheapest."""
    times = torch.arange(steps + 1, dtype=torch.float64) * STEP
    start = torch.zeros(batch, 4, dtype=torch.float64)
    noise = torchsde.BrownianInterval(
        0.0, steps * STEP, size=start.shape, dtype=start.dtype, dt=STEP, entropy=0
    )
    equation = TwoScaleEquation(streams.TwoScale(), batch)
    torchsde.sdeint(equation, start, times, bm=noise, method="euler", dt=STEP)


def samples_per_second(simulate: Callable[[int, int], None], steps: int, batch: int) -> float:
    """The best of three runs by CPU time, which leaves out what only the first run pays."""
    seconds = []
    for _ in range(3):
        begin = time.process_time()
        simulate(steps, batch)
        seconds.append(time.process_time() - begin)
    return steps * batch / min(seconds)


def measure() -> list[tuple[str, str, float, float | None]]:
    """Rows of (work, beside, ratio, target); a ratio above 1 means that the source is faster."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        return [
            (
                work,
                "torchsde at the same step",
                samples_per_second(ours, steps, batch) / samples_per_second(theirs, 2000, batch),
                target,
            )
            for work, steps, batch, target in [
                ("`TwoScale` source", 2_000_000, 1, 100.0),
                ("`TwoScale` source, 250 streams", 20_000, 250, None),
            ]
        ]
    finally:
        torch.set_num_threads(threads)


if __name__ == "__main__":
    for work, beside, ratio, target in measure():
        print(f"{work} beside {beside}: {ratio:,.0f}×" + (f" (target {target:.0f}×)" if target else ""))
