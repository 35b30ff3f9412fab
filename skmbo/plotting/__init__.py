"""Pictures of a fitted model. They need matplotlib, which is imported on first use."""

from skmbo.plotting._energy import EnergyDisplay
from skmbo.plotting._explanation import ExplanationDisplay
from skmbo.plotting._labeling import LabelingDisplay
from skmbo.plotting._masses import ClassMassDisplay
from skmbo.plotting._reliability import ReliabilityDisplay

__all__ = [
    "ClassMassDisplay",
    "EnergyDisplay",
    "ExplanationDisplay",
    "LabelingDisplay",
    "ReliabilityDisplay",
]
