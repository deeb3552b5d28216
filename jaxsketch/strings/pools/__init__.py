"""From a sequencer's pool of reads to its strands: clusters, and the variants within them."""
