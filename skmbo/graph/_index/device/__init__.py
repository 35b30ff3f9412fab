"""Dense rows on a PyTorch device: their exact search, and passes over them. Start at `search`."""
