"""Which rows to label next, which labels to check, which predictions to keep, and why."""

from skmbo.labeling._explain import Explanation, explain
from skmbo.labeling._pseudo import PseudoLabels, pseudo_labels
from skmbo.labeling._rank import LabelRanking, rank_labels
from skmbo.labeling._suggest import suggest_rows

__all__ = [
    "Explanation",
    "LabelRanking",
    "PseudoLabels",
    "explain",
    "pseudo_labels",
    "rank_labels",
    "suggest_rows",
]
