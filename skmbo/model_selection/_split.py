"""Split the labelled rows into folds."""

from collections.abc import Iterator
from contextlib import suppress
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from sklearn.model_selection import BaseCrossValidator
from sklearn.utils import check_consistent_length

from skmbo._backends import to_memory
from skmbo._input.labels import Labels, parse_labels
from skmbo._input.parameters import check_count, check_flag, draw_seed
from skmbo._input.tables import as_array, read_row_numbers
from skmbo._messages import warn


class SemiSupervisedKFold(BaseCrossValidator):
    """Test on labelled rows, stratified by class, and keep all unlabelled rows in training.

    Test folds hold no marker of unlabelled rows, so every scorer works, with any semi-supervised
    estimator. There are no more folds than the rarest class has labels, so that each fold tests
    each class. A class's only label is never tested: it stays in training.

    With `groups`, each group is tested whole, and its unlabelled rows leave the training rows with
    it. There are then no more folds than the rarest class has groups.

    Parameters
    ----------
    n_splits : int, default=5
        The most folds.
    shuffle : bool, default=False
        Whether to shuffle each class's labelled rows before they are dealt to the folds.
    random_state : int or RandomState, default=None
        Seeds the shuffle. None is a fixed seed.
    unlabeled : object, default="auto"
        The marker of unlabelled rows, or several, as in the classifiers.

    Examples
    --------
    >>> from skmbo.model_selection import SemiSupervisedKFold
    >>> y = ["cat", "cat", None, "dog", "dog", None]
    >>> for train, test in SemiSupervisedKFold().split(range(6), y):
    ...     print(train, test)
    [1 2 4 5] [0 3]
    [0 2 3 5] [1 4]
    """

    __metadata_request__split: ClassVar = {"groups": True}

    def __init__(
        self,
        n_splits: int = 5,
        *,
        shuffle: bool = False,
        random_state: Any = None,
        unlabeled: Any = "auto",
    ) -> None:
        check_count("n_splits", n_splits, least=2)
        check_flag("shuffle", shuffle)
        self.n_splits = n_splits
        self.shuffle = shuffle
        self.random_state = random_state
        self.unlabeled = unlabeled

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[tuple[NDArray, NDArray]]:
        """Yield the training rows and the test rows of each fold.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows. Only their number is used.
        y : array-like of shape (n_samples,)
            The labels, with unlabelled rows marked.
        groups : array-like of shape (n_samples,), default=None
            The group of each row, such as its customer. No group is on both sides of a split.

        Yields
        ------
        train, test : ndarray
            Row numbers.
        """
        labels = parse_labels(y, self.unlabeled)
        check_consistent_length(X, labels.codes)
        _warn_of_objects(y, labels)
        units = read_groups(groups, len(labels.codes))
        folds = self._deal(labels, units, has_groups=groups is not None)
        if (is_alone := _count_units(labels, units) == 1).any():
            warn(
                f"The classes {labels.classes[is_alone].tolist()} have "
                f"{'one label' if groups is None else 'labels in one group'} each. That stays in "
                "training, so the scores say nothing of them. Label more rows to test them. Until "
                "then, scorers of probabilities work in TransductiveGridSearchCV and compare, and "
                "give NaN in scikit-learn's own searches."
            )
        for rows in folds:
            train = np.flatnonzero(~np.isin(units, units[rows]))
            yield train, np.sort(rows)

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """Return the number of folds.

        Parameters
        ----------
        X : None
            Ignored.
        y : array-like of shape (n_samples,), default=None
            The labels. Without them, `n_splits` is returned.
        groups : array-like of shape (n_samples,), default=None
            As in `split`.

        Returns
        -------
        int
            The number of folds that `split` yields.
        """
        if y is None:
            return self.n_splits
        labels = parse_labels(y, self.unlabeled)
        units = read_groups(groups, len(labels.codes))
        return len(self._deal(labels, units, has_groups=groups is not None))

    def _deal(self, labels: Labels, units: NDArray, has_groups: bool) -> list[NDArray]:
        """Return the tested rows of each fold. A unit is a group, or else a row."""
        rows = np.flatnonzero(labels.labeled)
        is_alone = (_count_units(labels, units) == 1)[labels.codes[rows]]
        rows = rows[~np.isin(units[rows], units[rows[is_alone]])]
        if len(rows) == 0:
            raise ValueError(
                "Nothing can be validated: no class has two labels, in two groups if there are "
                "any, and a class's last label must stay in training. Label more rows, or fit "
                "with the defaults."
            )
        counts = _count_units(labels.showing(rows), units)
        n_folds = int(min(self.n_splits, max(counts.min(), 2), len(np.unique(units[rows]))))
        rng = np.random.default_rng(draw_seed(self.random_state)) if self.shuffle else None
        if has_groups:
            return _deal_groups(rows, labels.codes[rows], units[rows], n_folds, rng)
        if rng is not None:
            rng.shuffle(rows)
        rows = rows[np.argsort(labels.codes[rows], kind="stable")]
        return [rows[fold::n_folds] for fold in range(n_folds)]


def _deal_groups(
    rows: NDArray, codes: NDArray, groups: NDArray, n_folds: int, rng: np.random.Generator | None
) -> list[NDArray]:
    """Give each group to the fold that has fewest labels of its rarest class.

    StratifiedGroupKFold may put all groups of a rare class in one fold, and leave none to train on.
    """
    groups = np.unique(groups, return_inverse=True)[1]
    counts = np.zeros((groups.max() + 1, codes.max() + 1), int)
    np.add.at(counts, (groups, codes), 1)
    spreads = np.where(counts > 0, np.count_nonzero(counts, axis=0), len(counts) + 1)
    ties = np.arange(len(counts)) if rng is None else rng.permutation(len(counts))
    fold_of, filled = np.empty(len(counts), int), np.zeros((n_folds, counts.shape[1]), int)
    for group in np.lexsort((ties, spreads.min(axis=1))):
        takes_all = (filled + counts[group] == counts.sum(axis=0))[:, counts[group] > 0].any(axis=1)
        fold = np.lexsort((filled.sum(axis=1), filled[:, spreads[group].argmin()], takes_all))[0]
        fold_of[group] = fold
        filled[fold] += counts[group]
    return [rows[fold_of[groups] == fold] for fold in np.unique(fold_of)]


def read_groups(groups: Any, n_rows: int) -> NDArray:
    """Return a number for each row's group. Without any, each row is its own."""
    if groups is None:
        return np.arange(n_rows)
    names = (
        np.asarray(groups)
        if isinstance(groups, list | tuple)
        else as_array(to_memory(groups, "groups"))
    )
    if names.shape != (n_rows,):
        raise ValueError(
            f"groups has shape {names.shape}, and there are {n_rows:,} rows. Pass one group for "
            "each row, labelled or not."
        )
    with suppress(TypeError):
        if (names == names).all():
            return np.unique(names, return_inverse=True)[1]
    raise ValueError(
        "groups mixes kinds of values, or has gaps. Use only numbers or only strings, and give "
        "each row that has no group one of its own."
    )


def _count_units(labels: Labels, units: NDArray) -> NDArray:
    """Count the units in which each class has a label."""
    pairs = np.unique(np.c_[labels.codes, units][labels.labeled], axis=0)
    return np.bincount(pairs[:, 0], minlength=len(labels.classes))


def _warn_of_objects(y: Any, labels: Labels) -> None:
    dtype = getattr(y, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind == "O" and labels.classes.dtype.kind in "biuf":
        warn(
            "y holds numbers as objects. scikit-learn's scorers cannot read those, so its "
            "searches give NaN for any scoring but the default. Pass y.astype(float), or use "
            "TransductiveGridSearchCV."
        )


def read_folds(
    cv: Any, labels: Labels, rows: NDArray, groups: Any
) -> list[tuple[NDArray, NDArray]]:
    """Return the shown and the tested rows of each fold, as positions among the labelled `rows`."""
    n_rows = len(labels.codes)
    if cv is None or isinstance(cv, Integral):
        cv = SemiSupervisedKFold(5 if cv is None else int(cv), unlabeled=None)
    if hasattr(cv, "split") and not isinstance(cv, str):
        grouping = [] if groups is None else [read_groups(groups, n_rows)[rows]]
        folds = list(cv.split(rows[:, None], labels.at(rows), *grouping))
        # A PredefinedSplit does not look at the rows that it is given.
        is_of_all_rows = any(_extent(part) > len(rows) for fold in folds for part in fold)
    elif np.iterable(cv) and not isinstance(cv, str):
        folds, is_of_all_rows = list(cv), True
    else:
        raise ValueError(
            f"cv must be a number of folds, a splitter, or pairs of row numbers, but is {cv!r}."
        )

    def positions(part: Any) -> NDArray:
        numbers = read_row_numbers(
            "Each part of a fold", part, n_rows if is_of_all_rows else len(rows)
        )
        return np.flatnonzero(np.isin(rows, numbers)) if is_of_all_rows else numbers

    folds = [(positions(shown), positions(tested)) for shown, tested in folds]
    if any(np.isin(tested, shown).any() for shown, tested in folds):
        raise ValueError(
            "A fold of cv tests labels that it also shows, and a model only repeats those. Give "
            "each fold two parts with no row in common."
        )
    if not (folds := [(shown, tested) for shown, tested in folds if len(tested)]):
        raise ValueError("No fold of cv tests a labelled row. Pass a number of folds, such as 5.")
    return folds


def _extent(part: Any) -> int:
    """Return the least number of rows that a mask or some row numbers can refer to."""
    part = np.asarray(part)
    return len(part) if part.dtype == bool else int(part.max(initial=-1)) + 1
