"""What the classifiers share: fit, predict, the fitted state, saving, and the tools' seam."""
