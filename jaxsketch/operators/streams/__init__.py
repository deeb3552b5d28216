"""Matrices that are read on the host, a block of rows at a time."""
