"""Hold an unstable plant at a set point, acting on the live estimate of its drift.

The plant is dX = (aX + b + u) dt + noise, with a and b unknown, and a triples on the way. The control u is known,
so it is fed to the filter as a further coordinate of the state, with no parameter in its own drift.
"""

import numpy as np
import torch
from torch.distributions import Normal

import torch_enkbf as enkbf

DT, STEPS_PER_ACTION, TARGET, PULL = 0.01, 10, 1.0, 2.0


def main(learning=True):
    random = np.random.default_rng(0)
    # The state is (X, u, 1); the parameters multiply X and 1, and B adds u.
    fields = torch.zeros(2, 3, 3)
    fields[0, 0, 0] = fields[1, 0, 2] = 1
    known = torch.zeros(3, 3)
    known[0, 1] = 1
    model = enkbf.models.ScaledLinear(fields, B=known)
    filt = enkbf.EnKBF(model, dt=DT, method=enkbf.Ito(), prior=Normal(0, 3), diffusion=0.25, half_life=4)

    x, path = 0.0, []
    for action in range(600):
        a, b = filt.estimate().mean.tolist() if learning else (0.0, 0.0)
        u = -(a * x + b) - PULL * (x - TARGET)  # cancel the drift as it is known, and pull to the target
        rate, rows = 1.0 if action < 200 else 3.0, []
        for kick in 0.5 * np.sqrt(DT) * random.standard_normal(STEPS_PER_ACTION):
            rows.append((x, u, 1.0))
            x += (rate * x - 0.5 + u) * DT + kick
        filt.update(np.array(rows))
        path.append(x)

    error = np.sqrt(np.mean((np.array(path[-200:]) - TARGET) ** 2))
    print(f"learning={learning}: the plant ends {error:.3g} from its target (root mean square)")
    return np.array(path), filt.estimate()


if __name__ == "__main__":
    main(learning=True)
    main(learning=False)
