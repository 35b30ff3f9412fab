"""The approximate search of dense rows: k-means cells, and then neighbours of neighbours."""
