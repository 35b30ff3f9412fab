"""Validation and tuning when most rows have no label."""

from skmbo.model_selection._search import TransductiveGridSearchCV
from skmbo.model_selection._split import SemiSupervisedKFold

__all__ = ["SemiSupervisedKFold", "TransductiveGridSearchCV"]
