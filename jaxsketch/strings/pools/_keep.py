"""Which strands of a pool are too rare for their confidence."""

import numpy as np

from jaxsketch.strings.variants._model import FEWEST, TRACE

# A doubtful strand is left out if it has less than this part of the reads that the usual read's strand has,
# and a hopeless one if it has less than twice that.
DOUBTFUL, _HOPELESS, LIGHT = 0.5, 0.05, 0.25
# Chimeras with errors and contaminants come in a few reads. So a light strand of a family with others must be
# sure, unless it has ample reads; and so must any with a mere trace.
_SURE, _AMPLE = 0.95, 8


def reads_needed(counts: np.ndarray, confidence: np.ndarray, relatives: np.ndarray) -> np.ndarray:
    """`relatives` has the reads of the heaviest strand of each one's family, or 0 if it is alone there."""
    usual = usual_depth(counts)
    needed = LIGHT * usual * np.select([confidence >= DOUBTFUL, confidence >= _HOPELESS], [0, 1], 2)
    is_suspect = (relatives > 0) & (confidence < _SURE)
    needed = np.maximum(needed, is_suspect * np.minimum(LIGHT * np.maximum(usual, relatives), _AMPLE))
    return np.maximum(needed, TRACE * usual * ((counts < FEWEST) | (confidence < _SURE)))


def usual_depth(counts: np.ndarray) -> float:
    """The number of reads that the median read's cluster has."""
    ordered = np.sort(counts)
    return float(ordered[np.searchsorted(np.cumsum(ordered), ordered.sum() / 2)]) if len(counts) else 0.0
