"""The three classifiers. Saved models refer to them by this module's name, so it must stay."""

from typing import Any, ClassVar

from skmbo._estimator.base import BaseSchemeClassifier
from skmbo._estimator.docstrings import with_shared_docs
from skmbo._input.parameters import read_feature_weight, read_times
from skmbo._model.scheme import SchemeSettings
from skmbo.dynamics._wells import PRODUCT, QUADRATIC, Well


@with_shared_docs
class MassConservingMBOClassifier(BaseSchemeClassifier):
    """Label many rows from a few labels, by diffusion and thresholding under fixed class masses.

    Each step diffuses the classes over the neighbour graph for a time τ, and then gives each row
    its best class, such that every class keeps its mass. This is the one to start with.

    Parameters
    ----------
    tau : "auto", float or sequence of float, default="auto"
        τ, the diffusion time of a step. A sequence runs one stage for each value. "auto" is a long
        stage, set by the share of labelled rows, and then τ = 3.
    {shared_parameters}

    Attributes
    ----------
    {attributes}

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.datasets import load_digits
    >>> from skmbo import MassConservingMBOClassifier
    >>> X, truth = load_digits(return_X_y=True)
    >>> y = np.where(np.arange(len(X)) < 50, truth, -1)
    >>> model = MassConservingMBOClassifier().fit(X, y)
    >>> bool(np.mean(model.transduction_ == truth) > 0.85)
    True
    >>> model.predict(X[-3:])
    array([8, 9, 8])
    """

    def __init__(
        self,
        *,
        tau: Any = "auto",
        n_neighbors: int = 15,
        metric: str = "euclidean",
        affinity: str = "shared_neighbors",
        neighbors_algorithm: str = "auto",
        degree_exponent: float = 0.0,
        class_prior: Any = "auto",
        other_class: Any = None,
        pin_labels: bool = True,
        feature_weight: Any = "auto",
        fidelity: float = 0.1,
        unlabeled: Any = "auto",
        max_iter: int = 300,
        tol: float = 1e-3,
        memory: Any = None,
        n_jobs: int | None = None,
        device: Any = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.tau = tau
        self.n_neighbors = n_neighbors
        self.metric = metric
        self.affinity = affinity
        self.neighbors_algorithm = neighbors_algorithm
        self.degree_exponent = degree_exponent
        self.class_prior = class_prior
        self.other_class = other_class
        self.pin_labels = pin_labels
        self.feature_weight = feature_weight
        self.fidelity = fidelity
        self.unlabeled = unlabeled
        self.max_iter = max_iter
        self.tol = tol
        self.memory = memory
        self.n_jobs = n_jobs
        self.device = device
        self.random_state = random_state
        self.verbose = verbose

    def _scheme_settings(self) -> SchemeSettings:
        return SchemeSettings(
            QUADRATIC,
            step_ratio=1.0,
            epsilons=read_times("tau", self.tau),
            conserve_mass=True,
            degree_exponent=self.degree_exponent,
            fidelity=self.fidelity,
            feature_weight=read_feature_weight(self.feature_weight),
            pin_labels=self.pin_labels,
            max_iter=self.max_iter,
            tol=self.tol,
        )


class _RelaxedClassifier(BaseSchemeClassifier):
    """A classifier whose steps may leave rows between classes."""

    _well: ClassVar[Well]

    def __init__(
        self,
        *,
        epsilon: Any = "auto",
        step_ratio: float = 0.5,
        conserve_mass: bool = True,
        n_neighbors: int = 15,
        metric: str = "euclidean",
        affinity: str = "shared_neighbors",
        neighbors_algorithm: str = "auto",
        degree_exponent: float = 0.0,
        class_prior: Any = "auto",
        other_class: Any = None,
        pin_labels: bool = True,
        feature_weight: Any = "auto",
        fidelity: float = 0.1,
        unlabeled: Any = "auto",
        max_iter: int = 300,
        tol: float = 1e-3,
        memory: Any = None,
        n_jobs: int | None = None,
        device: Any = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.epsilon = epsilon
        self.step_ratio = step_ratio
        self.conserve_mass = conserve_mass
        self.n_neighbors = n_neighbors
        self.metric = metric
        self.affinity = affinity
        self.neighbors_algorithm = neighbors_algorithm
        self.degree_exponent = degree_exponent
        self.class_prior = class_prior
        self.other_class = other_class
        self.pin_labels = pin_labels
        self.feature_weight = feature_weight
        self.fidelity = fidelity
        self.unlabeled = unlabeled
        self.max_iter = max_iter
        self.tol = tol
        self.memory = memory
        self.n_jobs = n_jobs
        self.device = device
        self.random_state = random_state
        self.verbose = verbose

    def _scheme_settings(self) -> SchemeSettings:
        return SchemeSettings(
            self._well,
            step_ratio=self.step_ratio,
            epsilons=read_times("epsilon", self.epsilon),
            conserve_mass=self.conserve_mass,
            degree_exponent=self.degree_exponent,
            fidelity=self.fidelity,
            feature_weight=read_feature_weight(self.feature_weight),
            pin_labels=self.pin_labels,
            max_iter=self.max_iter,
            tol=self.tol,
        )


@with_shared_docs
class AllenCahnClassifier(_RelaxedClassifier):
    """Label many rows from a few labels, by Allen–Cahn flow with the double-obstacle well.

    Each step diffuses for a time τ = λε, and then pushes each row toward a pure class by the well
    ½(1 − ‖x‖²). Rows on a boundary stay mixed. At ``step_ratio=1`` this is
    `MassConservingMBOClassifier`.

    Parameters
    ----------
    {relaxed_parameters}
    {shared_parameters}

    Attributes
    ----------
    {attributes}

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.datasets import load_digits
    >>> from skmbo import AllenCahnClassifier
    >>> X, truth = load_digits(return_X_y=True)
    >>> y = np.where(np.arange(len(X)) < 50, truth, -1)
    >>> model = AllenCahnClassifier().fit(X, y)
    >>> bool(np.mean(model.transduction_ == truth) > 0.85)
    True
    """

    _well = QUADRATIC


@with_shared_docs
class MultiClassObstacleClassifier(_RelaxedClassifier):
    """Label many rows from a few labels, by Budd and van Gennip's multi-class scheme.

    Each step diffuses for a time τ = λε, and then takes the implicit step of the product well
    Π_k(1 − x_k). For two classes this is `AllenCahnClassifier`.

    Parameters
    ----------
    {relaxed_parameters}
    {shared_parameters}

    Attributes
    ----------
    {attributes}

    Notes
    -----
    With K classes the step has one solution for λ < K / (2(K − 1)), which λ = ½ always meets.
    Above that it is the solution that descent from the current state reaches. For K > 2 it does
    not become the MBO step at λ = 1.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.datasets import load_digits
    >>> from skmbo import MultiClassObstacleClassifier
    >>> X, truth = load_digits(return_X_y=True)
    >>> y = np.where(np.arange(len(X)) < 50, truth, -1)
    >>> model = MultiClassObstacleClassifier().fit(X, y)
    >>> bool(np.mean(model.transduction_ == truth) > 0.85)
    True
    """

    _well = PRODUCT
