"""The paper's dynamics, as functions of a Laplacian and a state."""

import warnings
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from math import ceil
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from skmbo._input.parameters import check_flag, check_number
from skmbo.dynamics._checks import (
    check_masses,
    check_pinned,
    check_state,
    check_step_ratio,
    check_values,
    check_well,
)
from skmbo.dynamics._laplacian import Diffusion, Laplacian
from skmbo.dynamics._scheme import Iterate, Problem, begin, iterate
from skmbo.dynamics._wells import dense_force


@dataclass(frozen=True)
class Step:
    """One step of the scheme, with the terms of the equation that it solves.

    With λ = τ/ε, a vector state satisfies (1 − λ)u − v + ν = λβ. A matrix state satisfies
    U = V + λf(U) + λβ − ν − c, where f is the well's force along the simplex, and the number
    c_i makes row i sum to 1. Pinned vertices are exempt.

    Attributes
    ----------
    state : ndarray of shape (n_vertices,) or (n_vertices, n_classes)
        The new state, u or U.
    diffused : ndarray, shaped as `state`
        The old state after diffusion, v or V.
    multiplier : float or ndarray of shape (n_classes,)
        ν, the Lagrange multiplier of the mass constraint. For a matrix state there is one for each
        class, and they sum to 0. Without the constraint ν is λ/2 for a vector, and else 0.
    obstacle : ndarray, shaped as `state`
        β. For a vector it is at least 0 where u = 0, at most 0 where u = 1, and 0 between. For a
        matrix it is at least 0, and 0 wherever U is positive. It is 0 at pinned vertices.

    Examples
    --------
    >>> from skmbo.dynamics import Laplacian, step
    >>> result = step(Laplacian([[0, 1], [1, 0]]), [0.9, 0.3], tau=0.1, epsilon=0.2)
    >>> result.state.round(2), round(result.multiplier, 2)
    (array([1. , 0.2]), 0.25)
    """

    state: NDArray
    diffused: NDArray
    multiplier: Any
    obstacle: NDArray


def diffuse(laplacian: Laplacian, values: ArrayLike, time: float, *, tol: float = 1e-13) -> NDArray:
    """Return exp(−tΔ) applied to `values`.

    It takes about √(t‖Δ‖·log(1/tol)) sparse products, and conserves mass at any tolerance.

    Parameters
    ----------
    laplacian : Laplacian
        The graph.
    values : array-like of shape (n_vertices,) or (n_vertices, n_columns)
        Any function on the vertices.
    time : float
        t, 0 or more.
    tol : float, default=1e-13
        The error allowed, relative to the norm of `values`.

    Returns
    -------
    ndarray, shaped as `values`
        The diffused values.

    Examples
    --------
    >>> from skmbo.dynamics import Laplacian, diffuse
    >>> diffuse(Laplacian([[0, 1], [1, 0]]), [1, 0], time=0.5).round(3)
    array([0.684, 0.316])
    """
    array = check_values(laplacian, values)
    check_number("time", time)
    check_number("tol", tol, allow_zero=False)
    diffused = Diffusion(laplacian, tol).heat(array.reshape(len(array), -1), float(time))
    return diffused.reshape(array.shape)


def trajectory(
    laplacian: Laplacian,
    state: ArrayLike,
    *,
    tau: float,
    epsilon: float,
    well: Literal["quadratic", "product"] = "quadratic",
    conserve_mass: bool = True,
    masses: ArrayLike | None = None,
    pinned: ArrayLike | None = None,
) -> Iterator[Step]:
    """Yield the steps of the semi-discrete scheme, lazily and without end.

    Each step diffuses, V = exp(−τΔ)U, and then minimises Σ d_i^r [λ·well(U_i) + ½‖U_i − V_i‖²]
    over rows on the simplex, with λ = τ/ε. With τ = ε and the quadratic well this is the MBO
    scheme, and tied vertices share the remaining mass equally.

    Parameters
    ----------
    laplacian : Laplacian
        The graph.
    state : array-like of shape (n_vertices,) or (n_vertices, n_classes)
        The start: a vector in [0, 1] for two classes, or rows on the simplex.
    tau : float
        The time step τ, at most `epsilon`.
    epsilon : float
        The interface parameter ε.
    well : {"quadratic", "product"}, default="quadratic"
        ½(1 − ‖x‖²), or the paper's Π(1 − x_k). They agree for two classes. With K > 2 the product
        well's step is unique for λ < K/(2(K − 1)); above that, it is the stationary point that
        descent reaches from the old state.
    conserve_mass : bool, default=True
        Whether each class keeps its mass.
    masses : float or array-like of shape (n_classes,), default=None
        The masses to hold, as `mass` counts them. By default, those of `state`.
    pinned : array-like of int or bool, default=None
        Vertices that keep their value: their numbers, or a mask of booleans.

    Returns
    -------
    iterator of Step
        The steps, from the first on. The start is not among them.

    Examples
    --------
    >>> from itertools import islice
    >>> from skmbo.dynamics import Laplacian, trajectory
    >>> steps = trajectory(Laplacian([[0, 1], [1, 0]]), [0.6, 0.4], tau=0.1, epsilon=0.2)
    >>> [round(float(step.state[0]), 2) for step in islice(steps, 4)]
    [0.66, 0.77, 0.94, 1.0]
    """
    start = check_state(laplacian, state)
    vertex_weights = laplacian.vertex_weights
    mask = check_pinned(pinned, len(start))
    check_flag("conserve_mass", bool(conserve_mass) if conserve_mass in (0, 1) else conserve_mass)
    if masses is None:
        held = vertex_weights @ start if conserve_mass else None
    elif conserve_mass:
        held = check_masses(masses, start, vertex_weights, mask)
    else:
        raise ValueError("masses has no effect with conserve_mass=False. Leave one of them out.")
    ratio = check_step_ratio(tau, epsilon)
    problem = Problem(Diffusion(laplacian), check_well(well), ratio, held, mask)
    as_vector = np.ndim(state) == 1
    iterates = iterate(problem, begin(problem, start), float(tau))
    return (_describe(problem, each.gather(), as_vector) for each in iterates)


def step(
    laplacian: Laplacian, state: ArrayLike, *, tau: float, epsilon: float, **options: Any
) -> Step:
    """Take one step of the semi-discrete scheme.

    Parameters
    ----------
    laplacian : Laplacian
        The graph.
    state : array-like of shape (n_vertices,) or (n_vertices, n_classes)
        A vector in [0, 1] for two classes, or rows on the simplex.
    tau : float
        The time step τ, at most `epsilon`.
    epsilon : float
        The interface parameter ε.
    **options
        `well`, `conserve_mass`, `masses` and `pinned`, as in `trajectory`.

    Returns
    -------
    Step
        The new state, with its multiplier and obstacle term.

    Examples
    --------
    The two ends of a path are tied, so they share what the middle leaves.

    >>> from skmbo.dynamics import Laplacian, step
    >>> path = Laplacian([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
    >>> step(path, [0.4, 0.7, 0.4], tau=1, epsilon=1).state
    array([0.25, 1.  , 0.25])
    """
    return next(trajectory(laplacian, state, tau=tau, epsilon=epsilon, **options))


def allen_cahn_flow(
    laplacian: Laplacian,
    state: ArrayLike,
    time: float,
    *,
    tau: float,
    epsilon: float,
    **options: Any,
) -> NDArray:
    """Follow the double-obstacle Allen–Cahn flow to a given time.

    It takes ⌈t/τ⌉ equal steps of the scheme, shortened to end at t. These converge to the flow as
    τ falls to 0.

    Parameters
    ----------
    laplacian : Laplacian
        The graph.
    state : array-like of shape (n_vertices,) or (n_vertices, n_classes)
        The state at time 0.
    time : float
        t, 0 or more.
    tau : float
        The longest step, at most `epsilon`.
    epsilon : float
        The interface parameter ε.
    **options
        `well`, `conserve_mass`, `masses` and `pinned`, as in `trajectory`.

    Returns
    -------
    ndarray, shaped as `state`
        The state at time t.

    Examples
    --------
    >>> from skmbo.dynamics import Laplacian, allen_cahn_flow
    >>> edge = Laplacian([[0, 1], [1, 0]])
    >>> allen_cahn_flow(edge, [0.6, 0.4], time=0.25, tau=1e-3, epsilon=0.2).round(2)
    array([0.71, 0.29])
    """
    check_step_ratio(tau, epsilon)
    check_number("time", time)
    n_steps = ceil(time / tau * (1 - 1e-15))
    length = time / n_steps if n_steps else tau
    steps = trajectory(laplacian, state, tau=length, epsilon=epsilon, **options)
    last = deque(islice(steps, n_steps), maxlen=1)
    return last[0].state if last else check_values(laplacian, state)


def _describe(problem: Problem, outcome: Iterate, as_vector: bool) -> Step:
    if not outcome.solved:
        warnings.warn(
            "The product well's step did not reach its tolerance. It is solved fastest with "
            "tau at most epsilon / 2.",
            RuntimeWarning,
            stacklevel=3,
        )
    ratio, state = problem.step_ratio, outcome.state
    duals = outcome.duals - outcome.duals.mean()
    descent = outcome.scores + ratio * dense_force(problem.well, state) - duals - state
    obstacle = (descent.max(axis=1, keepdims=True) - descent) / ratio
    obstacle[(state > 0) | problem.pinned[:, None]] = 0
    if not as_vector:
        return Step(state.copy(), outcome.scores.copy(), duals, obstacle)
    return Step(
        state[:, 0].copy(),
        outcome.scores[:, 0].copy(),
        float(ratio / 2 + duals[0]),
        (obstacle[:, 0] - obstacle[:, 1]) / 2,
    )
