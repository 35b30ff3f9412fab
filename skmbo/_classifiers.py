"""The three classifiers. Saved models refer to them by this module's name, so it must stay."""

from typing import Any, ClassVar, TypeVar

from skmbo._estimator.base import BaseSchemeClassifier
from skmbo._input.parameters import read_times
from skmbo._model.scheme import SchemeSettings
from skmbo.dynamics._wells import PRODUCT, QUADRATIC, Well

Class = TypeVar("Class", bound=type)

_PARTS = {
    "relaxed_parameters": """
    epsilon : "auto", float or sequence of float, default="auto"
        ε, which sets the width of the boundaries between classes. A sequence runs one stage for
        each value. "auto" is a long stage, set by the share of labelled rows, and then ε = 3.
    step_ratio : float, default=0.5
        λ = τ/ε, in (0, 1]. Smaller values take shorter steps and leave softer boundaries.
    conserve_mass : bool, default=True
        False leaves the class masses free. `class_prior` then sets no mass, and "auto" skips the
        long stage.
    """,
    "shared_parameters": """
    n_neighbors : int, default=15
        The neighbours of each row in the graph. It is clipped to n_samples − 1.
    metric : str, default="euclidean"
        "euclidean", "cosine", "manhattan", or another that `skmbo.graph.nearest_neighbors` lists.
        With "precomputed", X holds distances: all of them, or a sparse neighbour graph.
    scale : "auto" or bool, default="auto"
        True measures each column of numbers by its own spread, on a scale that damps outliers.
        False takes the numbers as they are, and leaves none out as an identifier. "auto" scales
        columns that are in their own units. It leaves pixels, embeddings and principal components
        as they are, and any X of plain numbers under another `metric` than "euclidean".
    affinity : str, default="shared_neighbors"
        "shared_neighbors", "gaussian" or "connectivity": see `skmbo.graph.affinity_graph`. With
        "precomputed", X holds edge weights.
    neighbors_algorithm : {"auto", "exact", "approximate", "pynndescent"}, default="auto"
        "auto" searches exactly unless the shape of X makes "approximate" much quicker. That uses
        an inverted file (IVF) for dense rows under "euclidean" or "cosine", for new rows too, and
        else pynndescent. "pynndescent" uses it for all rows in memory. On Dask both use an IVF.
    degree_exponent : float, default=0.0
        r, in [0, 1]. A row of degree d has the mass d^r, so at 0 a mass is a count of rows.
    class_prior : str, mapping or array-like, default="auto"
        The share of the mass that each class holds.

        - "auto": an estimate from the number of labels in each class, and from the unlabelled
          rows. It serves labels that were sampled, picked from each class, or taken from another
          population.
        - "graph": an estimate that ignores how many labels each class has. Use it when hard rows
          were chosen for labelling, as by `skmbo.labeling.suggest_rows`.
        - "labeled": the labelled fractions themselves.
        - "uniform": equal shares.
        - A mapping by class, or an array in the order of `classes_`. It is normalised.
        - A mapping that leaves classes out or holds ranges, such as ``{"fraud": (0.01, 0.05)}``.
          Its numbers are shares of all rows, from 0 to 1. What it leaves open is estimated.
    other_class : object, default=None
        The label of one more class, which needs no labelled row. It takes the rows that the
        labelled classes do not explain, and new rows that are far from them. It must be a string
        or a number as the labels are. Its share is estimated unless `class_prior` gives it, where
        the shares of all classes without labels count as its.
    pin_labels : bool, default=True
        False treats each label as evidence that may be wrong, and that the fit may overrule.
    feature_weight : "auto" or float, default="auto"
        The part, in [0, 1], of the stacking weights that the feature learners have. The graph
        has the rest, so 0 is the graph alone. "auto" gives the features more when labels are many
        and the graph separates the classes poorly. It is 0 for a "precomputed" graph, and for a
        graph built under "hamming", "canberra" or "correlation".
    estimator : classifier, default=None
        Any scikit-learn classifier, as one more learner. Clones of it are fitted six times: on all
        labels, and on five folds that tell how far to trust it. It gets X as it was given, or the
        encoded columns if it cannot read those or they lie on Dask. It needs labels of two classes.
    fidelity : float, default=0.1
        How strongly every step pulls rows toward the class that the learners favour. The
        pull also grows with the feature weight. A value above 100 counts as 100.
    unlabeled : object or collection, default="auto"
        The value of y that marks an unlabelled row, or a list of such values. Missing values and
        blank strings always do. "auto" adds −1 and "-1", unless y holds exactly −1 and +1. None
        adds nothing, and confirms that all other values are classes.
    max_iter : int, default=300
        The most steps, over all stages.
    tol : float, default=1e-3
        A stage ends when a step moves at most this share of the mass. For a `step_ratio` below ½,
        that share shrinks with the steps.
    memory : str or joblib.Memory, default=None
        Caches the neighbour search, by X and the search's own parameters.
    n_jobs : int, default=None
        The number of threads. None uses every core, within ``OMP_NUM_THREADS``.
    device : str or torch.device, default=None
        Where to search, diffuse and run the learners: "cuda", or another PyTorch device that
        has double precision and sparse products. It needs the extra ``skmbo[gpu]``. None is the
        CPU, without PyTorch, unless X is a tensor on a GPU. With a device, "auto" searches exactly.
        Sparse X, and metrics other than "euclidean" and "cosine", are searched on the CPU. Fitted
        attributes are NumPy arrays, and a saved model predicts on the CPU if its device is absent.
    random_state : int or RandomState, default=None
        Seeds the approximate search, and an `estimator` that has no seed. None is a fixed seed.
    verbose : int, default=0
        Above 0, show a progress bar for each stage, and say what a `device` leaves to the CPU.
    """,
    "attributes": """
    classes_ : ndarray of shape (n_classes,)
        The sorted classes, with any `other_class` and those of `prior_proba` among them.
    transduction_ : ndarray of shape (n_samples,)
        The class of each training row. Labelled rows keep theirs, unless `pin_labels` is False.
    label_distributions_ : ndarray of shape (n_samples, n_classes)
        Class probabilities, calibrated on the labels. `transduction_` is a decision, and need not
        be their argmax. Their mean estimates the true class shares, within any `class_prior`.
    state_ : ndarray of shape (n_samples, n_classes)
        The scheme's last state U, with rows on the simplex. Its argmax is `transduction_`.
    class_masses_ : ndarray of shape (n_classes,)
        The shares of the mass that `state_` gives the classes, over the rows that a label reaches.
    feature_weight_ : float
        The part that the feature learners had, beside the graph.
    learner_weights_ : dict
        Each learner's part of the stacking weights, by its name. They sum to 1, and show how far
        `prior_proba`, `estimator` and the aligned batches were trusted.
    energy_ : ndarray of shape (n_steps,)
        The energy before each step. It never rises while τ stays the same. On large data, the
        automatic long steps and their energies are those of the coarse graph.
    taus_ : ndarray of shape (n_steps,)
        The τ of each step.
    n_iter_ : int
        The number of steps.
    stop_reason_ : {"tol", "max_iter"}
        Why the last stage ended.
    graph_ : sparse array of shape (n_samples, n_samples)
        The edge weights. Identical rows count as one heavier vertex: their first occurrence holds
        its edges, and each repeat has one edge, to that row. The nodes of a network are never
        merged. A row of weight 0 has no edge. If a Dask cluster holds the edges, reading this
        gathers them.
    unreached_ : ndarray of shape (n_samples,)
        Marks the rows that have no path to a label or to scores, unless `other_class` took them.
    column_kinds_ : dict
        How each column of X is read, by its name or else its position: as a "number", a "scaled
        number", a "category" or a "time"; or not at all, as an "identifier", "constant" or "empty".
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of shape (n_features,)
        The names of those columns, if they are all strings.
    """,
}


def _with_shared_docs(cls: Class) -> Class:
    """Fill the placeholders in a class's docstring."""
    if cls.__doc__:  # python -OO drops it
        # From Python 3.13 on, docstrings come without their indentation.
        indent = "\n    " if "\n    Parameters" in cls.__doc__ else "\n"
        for name, text in _PARTS.items():
            cls.__doc__ = cls.__doc__.replace(f"{{{name}}}", text.strip().replace("\n    ", indent))
    return cls


@_with_shared_docs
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

    References
    ----------
    J. Budd and Y. van Gennip, *Mass-conserving diffusion-based dynamics on graphs*, for the scheme.
    The manual's page on the method cites the learners, the stacking and the estimate of the shares.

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
        scale: Any = "auto",
        affinity: str = "shared_neighbors",
        neighbors_algorithm: str = "auto",
        degree_exponent: float = 0.0,
        class_prior: Any = "auto",
        other_class: Any = None,
        pin_labels: bool = True,
        feature_weight: Any = "auto",
        estimator: Any = None,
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
        self.scale = scale
        self.affinity = affinity
        self.neighbors_algorithm = neighbors_algorithm
        self.degree_exponent = degree_exponent
        self.class_prior = class_prior
        self.other_class = other_class
        self.pin_labels = pin_labels
        self.feature_weight = feature_weight
        self.estimator = estimator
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
        return SchemeSettings.of(
            self, QUADRATIC, 1.0, read_times("tau", self.tau), conserve_mass=True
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
        scale: Any = "auto",
        affinity: str = "shared_neighbors",
        neighbors_algorithm: str = "auto",
        degree_exponent: float = 0.0,
        class_prior: Any = "auto",
        other_class: Any = None,
        pin_labels: bool = True,
        feature_weight: Any = "auto",
        estimator: Any = None,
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
        self.scale = scale
        self.affinity = affinity
        self.neighbors_algorithm = neighbors_algorithm
        self.degree_exponent = degree_exponent
        self.class_prior = class_prior
        self.other_class = other_class
        self.pin_labels = pin_labels
        self.feature_weight = feature_weight
        self.estimator = estimator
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
        epsilons = read_times("epsilon", self.epsilon)
        return SchemeSettings.of(self, self._well, self.step_ratio, epsilons, self.conserve_mass)


@_with_shared_docs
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


@_with_shared_docs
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
