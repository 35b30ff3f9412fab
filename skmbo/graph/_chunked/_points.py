"""Prepared rows that stay in chunks."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from dask.delayed import delayed
from numpy.typing import NDArray
from sklearn.utils import check_array

from skmbo._dask import compute
from skmbo._threads import SERIAL
from skmbo.graph._duplicates import fingerprints
from skmbo.graph._metrics import prepare, zero_is_blank, zero_rows

_SMALL_CHUNK = 4096  # rows; smaller chunks are joined, since tasks grow as the chunks squared
_SAMPLE_SIZE = 256


@dataclass(frozen=True)
class ChunkedPoints:
    """Recipes for blocks of prepared rows. Each use reads the rows from their source again.

    `blank` marks the zero rows if `zero_is_blank`, and is all False otherwise.
    """

    blocks: list[Any]
    sizes: list[int]
    n_features: int
    row_bytes: int
    blank: NDArray
    zero_is_blank: bool

    @property
    def shape(self) -> tuple[int, int]:
        """Return the numbers of rows and of features."""
        return len(self.blank), self.n_features

    @property
    def starts(self) -> list[int]:
        """Return the number of each block's first row."""
        return np.cumsum([0, *self.sizes])[:-1].tolist()

    def __getitem__(self, rows: NDArray) -> Self:
        """Select rows, by a mask or by rising numbers."""
        mask = np.zeros(len(self.blank), bool)
        mask[rows] = True
        blocks, sizes = [], []
        for block, start, size in zip(self.blocks, self.starts, self.sizes, strict=True):
            kept = mask[start : start + size]
            if kept.any():
                blocks.append(block if kept.all() else delayed(_select)(block, np.packbits(kept)))
                sizes.append(int(kept.sum()))
        return replace(self, blocks=blocks, sizes=sizes, blank=self.blank[mask])

    def gather(self) -> NDArray:
        """Bring these rows to the caller."""
        return np.concatenate([np.empty((0, self.n_features), np.float32), *compute(*self.blocks)])


def read_chunks(X: Any, metric: str) -> tuple[ChunkedPoints, NDArray]:
    """Check and prepare an array of row chunks; return its points and their fingerprints."""
    n_rows, n_features = X.shape
    if n_rows < 2:
        raise ValueError(f"X has {n_rows} sample(s), and a graph needs at least 2.")
    sizes = _joined(X.chunks[0], min(_SMALL_CHUNK, n_rows // 8))
    X = X.rechunk({0: tuple(sizes)})
    blocks = [delayed(prepare_block)(block, metric) for block in X.to_delayed().ravel()]
    points = ChunkedPoints(blocks, sizes, n_features, 0, np.zeros(n_rows, bool), False)
    stride = 1 + n_rows // _SAMPLE_SIZE
    surveys = (
        delayed(_survey)(block, -start % stride, stride)
        for block, start in zip(blocks, points.starts, strict=True)
    )
    prints, zero, sample = map(np.concatenate, zip(*compute(*surveys), strict=True))
    is_blank = zero_is_blank(sample, metric)
    row_bytes = n_features * sample.itemsize
    return replace(
        points, row_bytes=row_bytes, blank=zero & is_blank, zero_is_blank=is_blank
    ), prints


def prepare_block(block: Any, metric: str) -> NDArray:
    """Check one chunk, as all of X is checked in memory, and prepare it."""
    if sp.issparse(block):
        raise ValueError("The chunks of X are sparse. Make them dense, or pass X.compute().")
    with np.errstate(all="ignore"):
        return prepare(check_array(block, ensure_min_samples=0, input_name="X"), metric)


def _joined(sizes: tuple[int, ...], least: int) -> list[int]:
    """Join each small or empty chunk to the next."""
    joined = [0]
    for size in filter(None, sizes):
        if joined[-1] >= max(least, 1):
            joined.append(0)
        joined[-1] += int(size)
    return joined


def _survey(block: NDArray, first: int, stride: int) -> tuple[NDArray, NDArray, NDArray]:
    return fingerprints(block, SERIAL), zero_rows(block), block[first::stride].copy()


def _select(block: NDArray, packed_mask: NDArray) -> NDArray:
    return block[np.unpackbits(packed_mask, count=len(block)).view(bool)]
