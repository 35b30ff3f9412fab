"""Neighbour indexes: one `interface`, a class for each back end, and the `choice` among them."""
