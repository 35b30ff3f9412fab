"""Refuse problems that cannot fit, before any work is done."""

from skmbo._runtime.machine import memory_limit

MAX_CLASSES = 4096  # the prices of K classes take K×K arrays
MAX_ROWS = 2**31 - 2  # vertices are numbered in 32 bits
BYTES_PER_ENTRY = 64  # the scheme holds about eight n×K arrays of doubles


def check_size(n_rows: int, n_classes: int) -> None:
    """Raise if the n×K state is beyond the limits."""
    advice = "Check that y holds classes and not identifiers, or merge rare classes."
    if n_classes > MAX_CLASSES:
        raise ValueError(f"y has {n_classes:,} classes, and the limit is {MAX_CLASSES:,}. {advice}")
    if n_rows > MAX_ROWS:
        raise ValueError(
            f"X has {n_rows:,} rows, and the limit is {MAX_ROWS:,}. Fit a sample, and predict "
            "the rest."
        )
    needed, limit = BYTES_PER_ENTRY * n_rows * n_classes, memory_limit()
    if needed > limit:
        raise ValueError(
            f"{n_rows:,} rows and {n_classes:,} classes need about {needed / 1e9:,.0f} GB, and the "
            f"limit is this machine's memory, {limit / 1e9:,.0f} GB. {advice} Or fit a sample, and "
            "predict the rest."
        )
