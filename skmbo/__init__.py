"""Semi-supervised classifiers by mass-conserving diffusion on graphs."""

__version__ = "0.1.0"
