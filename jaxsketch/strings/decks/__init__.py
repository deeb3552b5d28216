"""Counts of subsequences."""
