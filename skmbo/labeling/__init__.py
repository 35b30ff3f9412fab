"""Which rows to label next, and which labels to check."""

from skmbo.labeling._rank import LabelRanking, rank_labels
from skmbo.labeling._suggest import suggest_rows

__all__ = ["LabelRanking", "rank_labels", "suggest_rows"]
