"""Approximation schemes that guess a sketch of the best factor."""
