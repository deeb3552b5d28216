"""Operators that hold their entries, or call SciPy for their products."""
