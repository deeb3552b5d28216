"""Nonnegative factors, and the nonnegative rank."""
