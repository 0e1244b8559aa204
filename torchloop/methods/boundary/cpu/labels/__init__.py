"""Pairwise models with many states on lanes. A gate stays a product of halves, and is never formed."""
