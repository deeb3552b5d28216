"""Traces and diagonals from random probes: the Hutchinson family."""
