"""Plans the graph, turns each stream into steps, and caches and runs them."""
