"""The commands for reads: `consensus` and `recover`."""
