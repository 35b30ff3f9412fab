"""What the displays share."""

from typing import Any

from numpy.typing import NDArray
from scipy.special import betaincinv

# Okabe and Ito's colours, which stay apart under colour blindness.
COLORS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#555555")
MARKERS = ("o", "^", "s", "D", "v", "P", "X", "*")
PLAIN_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}


def class_style(position: int) -> tuple[str, str]:
    """Return a colour and a marker. No two of the first 56 classes share both."""
    return COLORS[position % len(COLORS)], MARKERS[position % len(MARKERS)]


def jeffreys_intervals(counts: NDArray, totals: NDArray | float) -> list[NDArray]:
    """Return the ends of the 95% Jeffreys interval of each fraction counts / totals."""
    return [betaincinv(counts + 0.5, totals - counts + 0.5, q) for q in (0.025, 0.975)]


def get_axes(ax: Any, height: float = 4.8) -> Any:
    """Return `ax`, or the axes of a new figure."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "skmbo.plotting needs matplotlib. Install it with: pip install matplotlib"
        ) from error
    return pyplot.subplots(figsize=(7.2, height), layout="constrained")[1]
