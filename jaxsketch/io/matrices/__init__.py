"""Formats made for matrices: Matrix Market and NumPy's."""
