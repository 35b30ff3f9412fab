"""From rows to neighbours to edge weights. Each step works alone."""

from skmbo.graph._build import affinity_graph, knn_graph, nearest_neighbors
from skmbo.graph._neighbors import Neighbors

__all__ = ["Neighbors", "affinity_graph", "knn_graph", "nearest_neighbors"]
