"""Calibrate an optical trap from the jitter of the bead in it, seen through a noisy detector.

The bead obeys dX = −(k/ζ)X dt + √(2kT/ζ) dW. The rate gives k/ζ and the diffusion gives the drag ζ, so the
stiffness k follows with no knowledge of the bead or the fluid. For a recording, use
``streams.open("bead.csv", dt=...)`` as the source, with positions in µm.
"""

import streams
import torch_enkbf as enkbf

THERMAL_ENERGY = 4.11e-3  # kT at 25 °C, in pN·µm
STIFFNESS, DRAG = 1.5, 0.0094  # the truth, in pN/µm and pN·s/µm: a bead of 1 µm in water


def calibrate(source, method):
    """Return the stiffness, and the ends of an interval that leaves out the far smaller error of the drag."""
    filt = enkbf.EnKBF(enkbf.models.OrnsteinUhlenbeck(), method=method)
    for x, t in source:
        filt.update(x, t)
    estimate = filt.estimate()
    drag = 2 * THERMAL_ENERGY / estimate.diffusion.item()
    return [drag * rate[0].item() for rate in (estimate.mean, *estimate.interval())]


def main():
    bead = streams.OrnsteinUhlenbeck(
        drift_matrix=-STIFFNESS / DRAG, diffusion=2 * THERMAL_ENERGY / DRAG, duration=20, dt=5e-5
    )
    recording = streams.SensorNoise(bead, std=0.01)
    results = {}
    for name, method in (("Auto", enkbf.Auto()), ("Ito", enkbf.Ito())):
        results[name] = stiffness, lower, upper = calibrate(recording, method)
        print(f"{name:5} {stiffness:.3f} pN/µm [{lower:.3f}, {upper:.3f}], true {STIFFNESS}")
    return results


if __name__ == "__main__":
    main()
