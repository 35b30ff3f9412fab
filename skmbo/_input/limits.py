"""Refuse problems that cannot fit, before any work is done."""

from skmbo._constants import N_SAMPLED
from skmbo._input.labels import Labels
from skmbo._runtime.machine import memory_limit

MAX_CLASSES = 4096  # the dual variables of K classes take K×K arrays
MAX_ROWS = 2**31 - 2  # vertices are numbered in 32 bits
# The peak for each row and class, as `benchmarks/limits.py` measures it.
BYTES_PER_ENTRY, MORE_IF_LABELED, MORE_IF_UNPINNED = 100, 50, 15
MORE_IF_STACKED = 410  # for each of the labels that the stacking is fitted on

_ADVICE = "Check that y holds classes and not identifiers, or merge rare classes."


def check_size(n_rows: int, n_classes: int) -> None:
    """Raise if there are more rows or classes than any machine could take."""
    if n_classes > MAX_CLASSES:
        raise ValueError(
            f"y has {n_classes:,} classes, and the limit is {MAX_CLASSES:,}. {_ADVICE}"
        )
    if n_rows > MAX_ROWS:
        raise ValueError(
            f"X has {n_rows:,} rows, and the limit is {MAX_ROWS:,}. Fit a sample, and predict "
            "the rest."
        )


def bytes_needed(labels: Labels, pin_labels: bool) -> int:
    """Return the memory that the labelling takes at its peak, beside X and the graph."""
    for_each_row = BYTES_PER_ENTRY + (0 if pin_labels else MORE_IF_UNPINNED)
    n_labels = int(labels.labeled.sum())
    for_each_class = for_each_row * len(labels.codes) + MORE_IF_LABELED * n_labels
    for_each_class += MORE_IF_STACKED * min(n_labels, N_SAMPLED)
    return for_each_class * len(labels.classes)


def check_memory_need(labels: Labels, pin_labels: bool) -> None:
    """Raise if the labelling would not fit in this machine or container."""
    if (needed := bytes_needed(labels, pin_labels)) > (limit := memory_limit()):
        raise ValueError(
            f"{len(labels.codes):,} rows and {len(labels.classes):,} classes need about "
            f"{needed / 1e9:,.1f} GB, and the limit is this machine's or container's memory, "
            f"{limit / 1e9:,.3g} GB. {_ADVICE} Or fit a sample, and predict the rest."
        )
