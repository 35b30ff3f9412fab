"""How often a model's predictions are wrong, by their class and confidence, and how surely."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.optimize import minimize
from scipy.special import expit, logit

from skmbo._constants import ValidationConstants

_N_DRAWS = 200
_TINY = 1e-6


@dataclass(frozen=True)
class ErrorModel:
    """A logistic regression of the errors on the odds that the model itself gives them.

    The log-odds of an error are those, plus an offset, a multiple of them, and an offset for the
    predicted class. All are expected near 0, so few labels leave the model's own word standing.

    Attributes
    ----------
    draws : ndarray of shape (2 + n_classes, n_draws)
        Those coefficients, drawn from Laplace's approximation of their posterior.
    """

    draws: NDArray

    @classmethod
    def fit(
        cls,
        probabilities: NDArray,
        winners: NDArray,
        codes: NDArray,
        weights: NDArray,
        constants: ValidationConstants,
    ) -> Self:
        """Learn from held-out probabilities and decisions, and the labels that were hidden."""
        n_classes = probabilities.shape[1]
        odds, is_wrong = error_odds(probabilities, winners), winners != codes
        design = _design(odds, winners, n_classes)
        spreads = np.full(2 + n_classes, constants.class_error_spread)
        spreads[:2] = constants.error_spread, constants.error_slope_spread

        def loss(values: NDArray) -> tuple[float, NDArray]:
            logits, offsets = odds + design @ values, values / spreads
            misfit = weights @ (np.logaddexp(0, logits) - is_wrong * logits)
            gradient = design.T @ (weights * (expit(logits) - is_wrong))
            return misfit + offsets @ offsets / 2, gradient + offsets / spreads

        best = minimize(loss, np.zeros(len(spreads)), jac=True, method="L-BFGS-B").x
        chances = expit(odds + design @ best)
        information = design.T @ design.multiply((weights * chances * (1 - chances))[:, None])
        root = np.linalg.cholesky(information.toarray() + np.diag(spreads**-2))
        noise = np.random.default_rng(0).standard_normal((len(best), _N_DRAWS // 2))
        return cls(best[:, None] + np.linalg.solve(root.T, np.c_[noise, -noise]))

    def chances(self, odds: NDArray, winners: NDArray) -> NDArray:
        """Return the chance of an error for each row, under each draw."""
        return expit(odds[:, None] + _design(odds, winners, len(self.draws) - 2) @ self.draws)


def error_odds(probabilities: NDArray, winners: NDArray) -> NDArray:
    """Return the log-odds that the model gives to its decisions being wrong."""
    return logit(np.clip(1 - probabilities[np.arange(len(winners)), winners], _TINY, 1 - _TINY))


def _design(odds: NDArray, winners: NDArray, n_classes: int) -> sp.csr_array:
    by_class = sp.eye_array(n_classes, format="csr")[winners]
    return sp.hstack([sp.csr_array(np.c_[np.ones(len(odds)), odds]), by_class], format="csr")
