"""Check the arguments of the public functions, and bring them to the form that the scheme uses."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from skmbo._backends.arrays import to_numpy
from skmbo._input.parameters import check_choice, check_number
from skmbo.dynamics._laplacian import Laplacian
from skmbo.dynamics._wells import WELLS, Well

_SLACK = 1e-6  # admits states that were rounded to float32


def check_values(laplacian: Laplacian, values: ArrayLike) -> NDArray:
    """Return a copy of a function on the vertices, as float64."""
    if not isinstance(laplacian, Laplacian):
        raise TypeError("The first argument must be a Laplacian. Pass Laplacian(graph).")
    values = to_numpy(values)
    if np.iscomplexobj(values) or np.ma.is_masked(values):
        raise ValueError("The array has complex or masked entries. Pass a real number for each.")
    array = np.array(values, dtype=np.float64, order="C")
    n_vertices = len(laplacian.vertex_weights)
    if array.ndim not in (1, 2) or len(array) != n_vertices:
        raise ValueError(
            f"The graph has {n_vertices} vertices, but the array has shape {array.shape}. "
            "Pass one value, or one row, for each vertex."
        )
    if not np.isfinite(array).all():
        raise ValueError("The array holds NaN or infinity. Pass finite values.")
    return array


def check_state(laplacian: Laplacian, state: ArrayLike) -> NDArray:
    """Return the state as n×K. A vector u becomes the columns u and 1 − u."""
    array = check_values(laplacian, state)
    if array.ndim == 1:
        array = np.column_stack([array, 1 - array])
    if array.shape[1] < 2:
        raise ValueError("The state has one column. Pass a two-class state as a plain vector.")
    off = (array.min(axis=1) < -_SLACK) | (np.abs(array.sum(axis=1) - 1) > _SLACK)
    if off.any():
        raise ValueError(
            f"The state is off the simplex at vertex {off.argmax()}. Pass a vector with values in "
            "[0, 1], or rows that are not negative and sum to 1."
        )
    array = np.maximum(array, 0)
    return array / array.sum(axis=1, keepdims=True)


def check_step_ratio(tau: float, epsilon: float) -> float:
    """Return λ = τ/ε."""
    check_number("tau", tau, allow_zero=False)
    check_number("epsilon", epsilon, allow_zero=False)
    ratio = float(tau) / float(epsilon)
    if ratio > 1 + 1e-14:
        raise ValueError(
            f"tau={tau} exceeds epsilon={epsilon}, but the scheme needs τ ≤ ε. "
            "Lower tau; tau=epsilon is the MBO scheme."
        )
    return min(ratio, 1.0)


def check_well(name: str) -> Well:
    """Look a well up by its name."""
    check_choice("well", name, WELLS)
    return WELLS[name]


def check_pinned(pinned: ArrayLike | None, n_vertices: int) -> NDArray:
    """Return a mask, from a mask or from vertex numbers."""
    mask = np.zeros(n_vertices, bool)
    if pinned is None or (given := np.asarray(to_numpy(pinned))).size == 0:
        return mask
    distinct = set(given.ravel().tolist())
    if given.dtype != bool and distinct <= {0, 1} and len(distinct) < given.size == n_vertices:
        raise ValueError(
            "pinned holds a 0 or a 1 for each vertex, and would be read as the vertex numbers 0 "
            "and 1. For a mask, pass numpy.array(pinned, bool). Otherwise name each vertex once."
        )
    refusal = f"pinned must be a mask of length {n_vertices}, or vertex numbers below that."
    if given.dtype == bool and given.ndim == 0:
        raise ValueError(refusal)
    try:
        mask[given] = True
    except IndexError as error:
        raise ValueError(refusal) from error
    return mask


def check_masses(
    masses: ArrayLike, state: NDArray, vertex_weights: NDArray, pinned: NDArray
) -> NDArray:
    """Return one mass for each class. A single number is the mass of the first of two."""
    total = vertex_weights.sum()
    array = np.asarray(to_numpy(masses), dtype=np.float64)
    if array.ndim == 0:
        array = np.array([array, total - array])
    if array.shape != state.shape[1:]:
        raise ValueError(f"The state has {state.shape[1]} classes. Pass one mass for each.")
    if not (array.min() >= 0 and abs(array.sum() - total) <= _SLACK * total):
        raise ValueError(
            f"These masses are impossible: {array}. They must be 0 or more, and sum to the total "
            f"of the vertex weights, {total:g}."
        )
    held = vertex_weights[pinned] @ state[pinned]
    if (array < held - _SLACK * total).any():
        raise ValueError(
            f"These masses are impossible: {array}. The pinned vertices alone hold {held}. "
            "Raise the masses, or pin fewer vertices."
        )
    return array
