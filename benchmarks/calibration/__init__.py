"""Seeded hard problems for every call that reports `converged` or an interval. Run `make calibrate`."""
