"""Which rows to label next, which labels to check, and which predictions to keep."""

from skmbo.labeling._pseudo import PseudoLabels, pseudo_labels
from skmbo.labeling._rank import LabelRanking, rank_labels
from skmbo.labeling._suggest import suggest_rows

__all__ = ["LabelRanking", "PseudoLabels", "pseudo_labels", "rank_labels", "suggest_rows"]
