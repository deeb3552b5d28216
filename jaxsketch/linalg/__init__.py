"""Numerical kernels shared by all problem families. Nothing here is public."""

__all__: list[str] = []
