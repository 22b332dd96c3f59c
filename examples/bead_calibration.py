"""Calibrate an optical trap from the jitter of the bead in it, seen through a noisy detector.

The bead obeys dX = −(k/ζ)X dt + √(2kT/ζ) dW. The rate gives k/ζ and the diffusion gives the drag ζ, so the
stiffness k follows with no knowledge of the bead or the fluid. For a recording, use
``streams.open("bead.csv", dt=...)`` as the source, with positions in µm. For a page with the spectrum, call
``estimate.report("trap.html", unit="µm", quantities={"stiffness (pN/µm)": stiffness})``.
"""

import streams
import torch_enkbf as enkbf

THERMAL_ENERGY = 4.11e-3  # kT at 25 °C, in pN·µm
STIFFNESS, DRAG = 1.5, 0.0094  # the truth, in pN/µm and pN·s/µm: a bead of 1 µm in water


def drag(diffusion):
    return 2 * THERMAL_ENERGY / diffusion


def stiffness(rate, diffusion):
    return rate * drag(diffusion)


def calibrate(source, method):
    """Return the drag and the stiffness, each with its error and its 95% interval."""
    filt = enkbf.EnKBF(enkbf.models.OrnsteinUhlenbeck(), method=method)
    for x, t in source:
        filt.update(x, t)
    estimate = filt.estimate()
    return estimate.derive(drag), estimate.derive(stiffness)


def main():
    bead = streams.OrnsteinUhlenbeck(
        drift_matrix=-STIFFNESS / DRAG, diffusion=2 * THERMAL_ENERGY / DRAG, duration=20, dt=5e-5
    )
    recording = streams.SensorNoise(bead, std=0.01)
    results = {}
    for name, method in (("Auto", enkbf.Auto()), ("Ito", enkbf.Ito())):
        zeta, k = calibrate(recording, method)
        print(
            f"{name:5} drag {zeta.mean:.4f} pN·s/µm [{zeta.lower:.4f}, {zeta.upper:.4f}], "
            f"stiffness {k.mean:.2f} pN/µm [{k.lower:.2f}, {k.upper:.2f}]"
        )
        results[name] = zeta.mean, k.mean, k.lower, k.upper
    print(f"true  drag {DRAG:.4f} pN·s/µm, stiffness {STIFFNESS:.2f} pN/µm")
    return results


if __name__ == "__main__":
    main()
