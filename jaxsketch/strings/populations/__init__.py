"""Mixtures of strings, from pooled reads."""
