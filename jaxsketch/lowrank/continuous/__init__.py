"""Robust and weighted fits with real factors."""
