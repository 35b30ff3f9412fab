"""What the classifiers share: fit, predict, their warnings, saving, and the tools' seam."""
