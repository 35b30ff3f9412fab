"""What the tools share: predictions with labels hidden, and scores of them."""
