"""Validation and tuning when most rows have no label."""

from skmbo.model_selection._compare import Comparison, compare
from skmbo.model_selection._estimate import ScoreEstimate, estimate_score, held_out_proba
from skmbo.model_selection._labeled_only import LabeledOnly
from skmbo.model_selection._search import TransductiveGridSearchCV
from skmbo.model_selection._shares import ShareEstimate, estimate_shares
from skmbo.model_selection._split import SemiSupervisedKFold
from skmbo.model_selection._with_unlabeled import WithUnlabeled

__all__ = [
    "Comparison",
    "LabeledOnly",
    "ScoreEstimate",
    "SemiSupervisedKFold",
    "ShareEstimate",
    "TransductiveGridSearchCV",
    "WithUnlabeled",
    "compare",
    "estimate_score",
    "estimate_shares",
    "held_out_proba",
]
