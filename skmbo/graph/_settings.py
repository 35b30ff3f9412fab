"""The parameters that a graph depends on."""

from dataclasses import dataclass, replace
from typing import Self

from skmbo._input.parameters import check_choice, check_count
from skmbo.graph._edges import AFFINITIES
from skmbo.graph._metrics import METRICS, UNLIKE_EUCLIDEAN

_ALGORITHMS = frozenset({"auto", "exact", "approximate", "pynndescent"})


@dataclass(frozen=True, kw_only=True)
class GraphSettings:
    """The checked parameters of a graph. Equal settings give equal graphs of one X."""

    n_neighbors: int
    metric: str
    affinity: str = "shared_neighbors"
    neighbors_algorithm: str

    def __post_init__(self) -> None:
        check_count("n_neighbors", self.n_neighbors)
        check_choice("metric", self.metric, METRICS)
        check_choice("affinity", self.affinity, AFFINITIES | {"precomputed"})
        check_choice("neighbors_algorithm", self.neighbors_algorithm, _ALGORITHMS)
        if self.metric == self.affinity == "precomputed":
            raise ValueError(
                "X cannot hold both distances and edge weights. Set either metric or affinity to "
                "'precomputed', not both."
            )

    def suiting(self, are_nodes: bool) -> Self:
        """Return the settings for an X. A networkx graph has no features, whatever they say."""
        return replace(self, affinity="precomputed") if are_nodes and not self.is_given else self

    @property
    def is_given(self) -> bool:
        """Say whether X holds distances or edge weights, and not features."""
        return "precomputed" in (self.metric, self.affinity)

    @property
    def suits_features(self) -> bool:
        """Say whether models that measure straight-line distance agree with the metric."""
        return self.metric not in UNLIKE_EUCLIDEAN
