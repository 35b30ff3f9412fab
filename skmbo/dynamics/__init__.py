"""Budd and van Gennip's dynamics on any weighted graph, with no labels and no estimator.

A two-class state is a vector u in [0, 1]. A state of K classes is an n×K matrix whose rows lie on
the probability simplex.
"""

from skmbo.dynamics._flows import Step, allen_cahn_flow, diffuse, step, trajectory
from skmbo.dynamics._functionals import ginzburg_landau, lyapunov, mass
from skmbo.dynamics._laplacian import Laplacian

__all__ = [
    "Laplacian",
    "Step",
    "allen_cahn_flow",
    "diffuse",
    "ginzburg_landau",
    "lyapunov",
    "mass",
    "step",
    "trajectory",
]
