"""Split the labelled rows into folds."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.model_selection import BaseCrossValidator
from sklearn.utils import check_consistent_length

from skmbo._input.labels import Labels, parse_labels
from skmbo._input.parameters import check_count, check_flag, draw_seed
from skmbo._runtime.warn import warn


class SemiSupervisedKFold(BaseCrossValidator):
    """Test on labelled rows, stratified by class, and keep all unlabelled rows in training.

    Test folds hold no marker of unlabelled rows, so every scorer works, with any semi-supervised
    estimator. There are no more folds than the rarest class has labels, so that each fold tests
    each class. A class's only label is never tested: it stays in training.

    Parameters
    ----------
    n_splits : int, default=5
        The most folds.
    shuffle : bool, default=False
        Whether to shuffle each class's labelled rows before they are dealt to the folds.
    random_state : int or RandomState, default=None
        Seeds the shuffle. None is a fixed seed.
    unlabeled : object, default="auto"
        The marker of unlabelled rows, as in the classifiers.

    Examples
    --------
    >>> from skmbo.model_selection import SemiSupervisedKFold
    >>> y = ["cat", "cat", None, "dog", "dog", None]
    >>> for train, test in SemiSupervisedKFold().split(range(6), y):
    ...     print(train, test)
    [1 2 4 5] [0 3]
    [0 2 3 5] [1 4]
    """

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
        groups : None
            Ignored.

        Yields
        ------
        train, test : ndarray
            Row numbers.
        """
        labels = parse_labels(y, self.unlabeled)
        check_consistent_length(X, labels.codes)
        n_folds = self._count_folds(labels)
        if (single := labels.counts == 1).any():
            warn(
                f"The classes {labels.classes[single].tolist()} have one label each. It stays in "
                "training, so the scores say nothing of them. Label a second row to test them."
            )
        rows = np.flatnonzero(labels.labeled & ~single[labels.codes])
        if self.shuffle:
            np.random.default_rng(draw_seed(self.random_state)).shuffle(rows)
        rows = rows[np.argsort(labels.codes[rows], kind="stable")]
        for fold in range(n_folds):
            tested = np.zeros(len(labels.codes), bool)
            tested[rows[fold::n_folds]] = True
            yield np.flatnonzero(~tested), np.flatnonzero(tested)

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """Return the number of folds.

        Parameters
        ----------
        X : None
            Ignored.
        y : array-like of shape (n_samples,), default=None
            The labels. Without them, `n_splits` is returned.
        groups : None
            Ignored.

        Returns
        -------
        int
            The number of folds that `split` yields.
        """
        return self.n_splits if y is None else self._count_folds(parse_labels(y, self.unlabeled))

    def _count_folds(self, labels: Labels) -> int:
        testable = labels.counts[labels.counts > 1]
        if len(testable) == 0:
            raise ValueError(
                "Nothing can be validated: no class has two labels, and a class's only label must "
                "stay in training. Label more rows, or fit with the defaults."
            )
        return int(min(self.n_splits, testable.min()))
