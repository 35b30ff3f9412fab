"""Watch a shape round off at constant area, as τ/ε runs from Allen–Cahn flow to MBO."""

from itertools import islice

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp

from skmbo.dynamics import Laplacian, mass, trajectory

SIDE, EPSILON, TIMES = 64, 8.0, (0, 16, 64, 256)
path = sp.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(SIDE, SIDE))
grid = Laplacian(sp.kronsum(path, path))
across, down = np.abs(np.indices((SIDE, SIDE)) - (SIDE - 1) / 2)
cross = ((np.minimum(across, down) < 6) & (np.maximum(across, down) < 24)).ravel().astype(float)

figure, rows = plt.subplots(3, len(TIMES), figsize=(8, 6.3), layout="constrained")
for axes, ratio in zip(rows, (0.1, 0.5, 1.0), strict=True):
    tau = ratio * EPSILON
    steps = trajectory(grid, cross, tau=tau, epsilon=EPSILON)
    states = [cross, *(step.state for step in islice(steps, round(TIMES[-1] / tau)))]
    for ax, time in zip(axes, TIMES, strict=True):
        ax.imshow(states[round(time / tau)].reshape(SIDE, SIDE), cmap="Blues", vmin=0, vmax=1)
        ax.set(title=f"t = {time}", xticks=[], yticks=[])
    axes[0].set_ylabel(f"τ/ε = {ratio:g}")
    print(f"τ/ε = {ratio:g}: area {mass(grid, cross):.6f}, then {mass(grid, states[-1]):.6f}")
figure.savefig("rounding_shape.png")
