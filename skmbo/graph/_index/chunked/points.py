"""Prepared rows that stay in chunks."""

from dataclasses import dataclass, replace
from typing import Any, Self

import dask.array as da
import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._runtime.dask_plan import DaskPlan, runs
from skmbo._runtime.dask_scheduler import compute, compute_in_order
from skmbo._runtime.threads import SERIAL
from skmbo.graph._duplicates import fingerprints
from skmbo.graph._index.blanks import Blanks, zero_is_blank, zero_rows
from skmbo.graph._index.chunked.checksum import Checksum
from skmbo.graph._index.feature_index import prepare_chunk
from skmbo.graph._metrics import sample_stride

_BLOCK_ROWS, _BLOCK_BYTES = 4096, 2**24
_MIN_BLOCKS = 8


@dataclass(frozen=True)
class ChunkedPoints:
    """Recipes for blocks of prepared rows. Each use reads the rows from their source again.

    `block_rows` is a good size for a task: smaller blocks are joined up to it. `source` is the
    array that was read.
    """

    blocks: list[Any]
    sizes: list[int]
    row_bytes: int
    block_rows: int
    blanks: Blanks
    source: Any

    @property
    def shape(self) -> tuple[int, int]:
        """Return the numbers of rows and of features."""
        return len(self.blanks.mask), self.source.shape[1]

    @property
    def starts(self) -> list[int]:
        """Return the number of each block's first row."""
        return starts_of(self.sizes)

    def __getitem__(self, rows: NDArray) -> Self:
        """Select rows, by a mask or by rising numbers."""
        mask = np.zeros(len(self.blanks.mask), bool)
        mask[rows] = True
        if mask.all():
            return self
        plan, blocks, sizes = DaskPlan(), [], []
        for block, kept in zip(self.blocks, np.split(mask, self.starts[1:]), strict=True):
            if kept.any():
                blocks.append(plan.call(_select, block, np.packbits(kept)))
                sizes.append(int(kept.sum()))
        blocks, sizes = join_small(plan, blocks, sizes, self.block_rows)
        blanks = replace(self.blanks, mask=self.blanks.mask[mask])
        return replace(self, blocks=plan.finish(blocks), sizes=sizes, blanks=blanks)

    def followed_by(self, X: Any) -> Any:
        """Return the array that was read, with the rows of a checked X after it."""
        rows = X.toarray() if sp.issparse(X) else X.copy()
        return da.concatenate([self.source, da.asarray(rows).rechunk({1: -1})])

    def gather(self) -> NDArray:
        """Bring these rows to the caller."""
        return join(np.empty((0, self.shape[1]), np.float32), *compute_in_order(self.blocks))


def read_chunks(X: Any, metric: str, with_prints: bool) -> tuple[ChunkedPoints, NDArray | None]:
    """Check and prepare an array of row chunks; return its points, and fingerprints if wanted."""
    n_rows, n_features = X.shape
    if n_rows < 2:
        raise ValueError(f"X has {n_rows} sample(s), and a graph needs at least 2.")
    row_bytes = n_features * (4 if np.can_cast(X.dtype, np.float32) else 8)
    block_rows = max(1, min(_BLOCK_ROWS, _BLOCK_BYTES // row_bytes, n_rows // _MIN_BLOCKS))
    declared = zip(X.to_delayed().ravel(), map(int, X.chunks[0]), strict=True)
    chunks = [(chunk, size) for chunk, size in declared if size]

    plan, sizes = DaskPlan(), [size for _, size in chunks]
    blocks = [plan.call(_read_chunk, chunk, (size, n_features), metric) for chunk, size in chunks]
    blocks, sizes = join_small(plan, blocks, sizes, block_rows)
    stride = sample_stride(n_rows)
    surveys = [
        plan.call(_survey, block, -start % stride, stride, with_prints)
        for block, start in zip(blocks, starts_of(sizes), strict=True)
    ]
    checksums, prints, zeros, samples = zip(*compute(*plan.finish(surveys)), strict=True)

    blocks = [plan.call(Checksum.verify, *pair) for pair in zip(checksums, blocks, strict=True)]
    is_blank = zero_is_blank(join(*samples), metric)
    blanks = Blanks(join(*zeros) & is_blank, is_blank)
    source = X.copy()  # an assignment to some rows would change X in place
    points = ChunkedPoints(plan.finish(blocks), sizes, row_bytes, block_rows, blanks, source)
    return points, join(*prints) if with_prints else None


def join_small(
    plan: DaskPlan, blocks: list[Any], sizes: list[int], limit: int
) -> tuple[list[Any], list[int]]:
    """Join successive blocks into ones of at most `limit` rows; return those and their sizes."""
    groups = runs(sizes, limit)
    joined = [
        plan.call(join, *blocks[group]) if len(blocks[group]) > 1 else blocks[group.start]
        for group in groups
    ]
    return joined, [sum(sizes[group]) for group in groups]


def join(*blocks: NDArray) -> NDArray:
    """Stack blocks of rows."""
    return np.concatenate(blocks)


def starts_of(sizes: list[int]) -> list[int]:
    """Return the number of each block's first row."""
    return np.cumsum([0, *sizes])[:-1].tolist()


def _read_chunk(chunk: Any, shape: tuple[int, int], metric: str) -> NDArray:
    if chunk.shape != shape:
        raise ValueError(
            f"A chunk of X has shape {chunk.shape}, and Dask expected {shape}. If its source has "
            "changed, fit again. If a function such as map_blocks made it, declare its chunks."
        )
    return prepare_chunk(chunk, metric)


def _survey(
    block: NDArray, first: int, stride: int, with_prints: bool
) -> tuple[Checksum, NDArray | None, NDArray, NDArray]:
    prints = fingerprints(block, SERIAL) if with_prints else None
    return Checksum.of(block), prints, zero_rows(block), block[first::stride].copy()


def _select(block: NDArray, packed_mask: NDArray) -> NDArray:
    return block[np.unpackbits(packed_mask, count=len(block)).view(bool)]
