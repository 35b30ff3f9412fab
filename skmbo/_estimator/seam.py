"""Find the classifier inside what the user holds."""

from typing import Any

from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from skmbo._estimator.base import BaseSchemeClassifier


def fitted_classifier(model: Any) -> BaseSchemeClassifier:
    """Return the fitted classifier that `model` is, ends with, or found best."""
    while not isinstance(model, BaseSchemeClassifier):
        if isinstance(model, Pipeline):
            model = model[-1]
        elif hasattr(model, "best_estimator_"):
            model = model.best_estimator_
        else:
            raise ValueError(
                "Pass a fitted skmbo classifier, or a fitted Pipeline or search that ends in one, "
                f"and not {type(model).__name__}."
            )
    check_is_fitted(model)
    return model
