"""Delimited text: its cells, its header and labels, and its numbers."""
