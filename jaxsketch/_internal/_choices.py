"""Choices and limits that the library shares with the command's flags, which are parsed before JAX loads."""

PROBES = ("rademacher", "gaussian", "sphere")
TRACE_METHODS = ("auto", "hutchinson", "hutch++", "na-hutch++", "xtrace", "xnystrace")
DEFAULT_CAP = 10_000

RECOVERY_METHODS = ("likelihood", "enumeration", "gradient", "mean", "majority")
RATES = ("deletion_rate", "insertion_rate", "substitution_rate")
MAX_LENGTH = 30_000

FORMATS = ("auto", "table", "edges")
DECIMAL_MARKS = (".", ",")
DEFAULT_MAX_BYTES = 2**32
