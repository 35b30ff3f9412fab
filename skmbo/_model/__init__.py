"""From the learners' scores to labels and probabilities. Start at `pipeline`."""
