"""Targets measured against peers in the same run. Run `python -m benchmarks --help`."""
