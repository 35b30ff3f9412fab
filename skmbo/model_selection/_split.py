"""Split the labelled rows into folds."""

from collections.abc import Iterator
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from sklearn.model_selection import BaseCrossValidator, PredefinedSplit
from sklearn.utils import check_consistent_length

from skmbo._backends import to_memory
from skmbo._input.labels import Labels, parse_labels
from skmbo._input.names import align
from skmbo._input.parameters import check_count, check_flag, draw_seed
from skmbo._input.tables import as_array, read_row_numbers
from skmbo._messages import listing, warn
from skmbo.model_selection._groups import TOO_CLOSE, count_groups, find_groups, leave_too_few


class SemiSupervisedKFold(BaseCrossValidator):
    """Test on labelled rows, stratified by class, and keep all unlabelled rows in training.

    Test folds hold no marker of unlabelled rows, so every scorer works, with any semi-supervised
    estimator. There are no more folds than the rarest class has labels, so that each fold tests
    each class. A class's only label is never tested: it stays in training.

    Labelled rows that lie far nearer to each other than to the unlabelled ones, such as augmented
    copies, are tested together. `groups` takes the place of that rule: each group is tested whole,
    and its unlabelled rows leave the training rows with it.
    There are no more folds than the rarest class has groups.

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
            The rows, in which near copies are found. They may hold text, categories and gaps.
        y : array-like of shape (n_samples,)
            The labels, with unlabelled rows marked.
        groups : array-like of shape (n_samples,), default=None
            The group of each row, such as its customer. No group is on both sides of a split.

        Yields
        ------
        train, test : ndarray
            Row numbers.
        """
        labels, units = self._read(X, y, groups, warns=True)
        _warn_of_misread_y(y, labels)
        folds = self._deal(labels, units)
        if (is_alone := count_groups(labels.codes, units) == 1).any():
            warn(
                f"{describe_lone_classes(labels, is_alone)}. That stays in "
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
        X : array-like of shape (n_samples, n_features), default=None
            As in `split`.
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
        return len(self._deal(*self._read(X, y, groups, warns=False)))

    def _read(self, X: Any, y: Any, groups: Any, warns: bool) -> tuple[Labels, NDArray]:
        labels = parse_labels(y, self.unlabeled)
        check_consistent_length(X, labels.codes)
        by_name, groups = align(X, y, self.unlabeled, groups=groups)
        if not np.array_equal(parse_labels(by_name, self.unlabeled).codes, labels.codes):
            raise ValueError(
                "The index of y names the rows in another order than that of X, and scikit-learn "
                "cuts both by position. Pass y.reindex(X.index)."
            )
        return labels, _units(None if X is y else X, labels, groups, warns)

    def _deal(self, labels: Labels, units: NDArray) -> list[NDArray]:
        """Return the tested rows of each fold. A unit is a group, which may be one row."""
        rows = np.flatnonzero(labels.labeled)
        is_alone = (count_groups(labels.codes, units) == 1)[labels.codes[rows]]
        rows = rows[~np.isin(units[rows], units[rows[is_alone]])]
        if len(rows) == 0:
            raise ValueError(
                "Nothing can be validated: no class has two labels, in two groups if there are "
                "any, and a class's last label must stay in training. Label more rows, or fit "
                "with the defaults."
            )
        counts = count_groups(labels.showing(rows).codes, units)
        n_folds = int(min(self.n_splits, max(counts.min(), 2), len(np.unique(units[rows]))))
        rng = np.random.default_rng(draw_seed(self.random_state)) if self.shuffle else None
        folds = deal(labels.codes[rows], units[rows], n_folds, rng)
        return [rows[folds == fold] for fold in np.unique(folds)]


def deal(
    codes: NDArray, groups: NDArray, n_folds: int, rng: np.random.Generator | None = None
) -> NDArray:
    """Return a fold for each label. A group goes to the one with fewest of its rarest class.

    StratifiedGroupKFold may put all groups of a rare class in one fold, and leave none to train on.
    """
    groups = np.unique(groups, return_inverse=True)[1]
    if groups.max() + 1 == len(groups):  # single rows are dealt in turn
        order = np.arange(len(codes)) if rng is None else rng.permutation(len(codes))
        return np.argsort(order[np.argsort(codes[order], kind="stable")]) % n_folds
    counts = np.zeros((groups.max() + 1, codes.max() + 1), int)
    np.add.at(counts, (groups, codes), 1)
    spreads = np.where(counts > 0, np.count_nonzero(counts, axis=0), len(counts) + 1)
    ties = np.arange(len(counts)) if rng is None else rng.permutation(len(counts))
    fold_of, filled = np.empty(len(counts), int), np.zeros((n_folds, counts.shape[1]), int)
    totals = counts.sum(axis=0)
    for group in np.lexsort((ties, spreads.min(axis=1))):
        takes_all = (filled + counts[group] == totals)[:, counts[group] > 0].any(axis=1)
        fold = np.lexsort((filled.sum(axis=1), filled[:, spreads[group].argmin()], takes_all))[0]
        fold_of[group] = fold
        filled[fold] += counts[group]
    return fold_of[groups]


def describe_lone_classes(labels: Labels, is_alone: NDArray) -> str:
    """Name the classes whose labels would all be hidden at once."""
    what = "one label" if labels.counts[is_alone].max() == 1 else "labels in one group"
    copies = "" if what == "one label" else ", such as a row and its near copies"
    return f"The classes {labels.classes[is_alone].tolist()} have {what} each{copies}"


def _units(source: Any, labels: Labels, groups: Any, warns: bool = True) -> NDArray:
    """Return each row's group. A search must go on, even if near copies leave nothing to test."""
    units = find_groups(source, labels, groups, warns=warns)
    if groups is not None or not leave_too_few(labels.codes, units):
        return units
    if warns:
        warn(TOO_CLOSE)
    return np.arange(len(units))


def _warn_of_misread_y(y: Any, labels: Labels) -> None:
    """Warn of a y that scikit-learn's scorers, which get it as it is, read in another way."""
    if labels.classes.dtype.kind in "OU":
        typed = as_array(to_memory(y, "y")).ravel()[labels.labeled].tolist()
        if strays := set(typed).difference(labels.classes.tolist()):
            warn(
                f"y holds {listing(sorted(strays))}, with stray spaces or invisible characters. "
                "scikit-learn's scorers take those for other classes. Strip them, or use "
                "TransductiveGridSearchCV."
            )
    dtype = getattr(y, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind == "O" and labels.classes.dtype.kind in "biuf":
        warn(
            "y holds numbers as objects. scikit-learn's scorers cannot read those, so its "
            "searches give NaN for any scoring but the default. Pass y.astype(float), or use "
            "TransductiveGridSearchCV."
        )


def read_folds(
    cv: Any, source: Any, labels: Labels, groups: Any
) -> tuple[list[tuple[NDArray, NDArray]], NDArray]:
    """Return the shown and the tested rows of each fold, and each row's group.

    All are of the labelled rows alone. `source` is as in `find_groups`.
    """
    n_rows, rows = len(labels.codes), np.flatnonzero(labels.labeled)
    if cv is None or isinstance(cv, Integral):
        cv = SemiSupervisedKFold(5 if cv is None else int(cv), unlabeled=None)
    units = _units(source, labels, groups)
    if hasattr(cv, "split") and not isinstance(cv, str):
        grouping = [units[rows]] * (groups is not None or isinstance(cv, SemiSupervisedKFold))
        folds = list(cv.split(rows[:, None], labels.at(rows), *grouping))
        if not grouping and not isinstance(cv, PredefinedSplit):
            folds = _by_first_rows(cv, labels, rows, units[rows]) or folds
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
    if groups is None:  # a row whose near copy is shown tests nothing
        own = units[rows]
        folds = [(shown, tested[~np.isin(own[tested], own[shown])]) for shown, tested in folds]
    if not (folds := [(shown, tested) for shown, tested in folds if len(tested)]):
        raise ValueError(
            "No fold of cv tests a labelled row without showing its near copy. Pass a number of "
            "folds, such as 5."
        )
    return folds, units[rows]


def _by_first_rows(cv: Any, labels: Labels, rows: NDArray, units: NDArray) -> list | None:
    """Give a splitter the first row of each group of copies, and let the others follow it."""
    _, first, unit_of_row = np.unique(units, return_index=True, return_inverse=True)
    if len(first) == len(rows):
        return None
    folds = list(cv.split(rows[first, None], labels.at(rows[first])))
    if any(_extent(part) > len(first) for fold in folds for part in fold):  # it names rows itself
        return None
    numbers = np.arange(len(first))
    return [[np.isin(unit_of_row, numbers[part]) for part in fold] for fold in folds]


def _extent(part: Any) -> int:
    """Return the least number of rows that a mask or some row numbers can refer to."""
    part = np.asarray(part)
    return len(part) if part.dtype == bool else int(part.max(initial=-1)) + 1
