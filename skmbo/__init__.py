"""Semi-supervised classifiers for scikit-learn, by mass-conserving diffusion on graphs."""

from skmbo._classifiers import (
    AllenCahnClassifier,
    MassConservingMBOClassifier,
    MultiClassObstacleClassifier,
)
from skmbo._messages import SkmboWarning

__version__ = "0.2.0"

__all__ = [
    "AllenCahnClassifier",
    "MassConservingMBOClassifier",
    "MultiClassObstacleClassifier",
    "SkmboWarning",
    "dynamics",
    "graph",
    "labeling",
    "model_selection",
]
