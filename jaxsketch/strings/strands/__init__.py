"""The consensus of each cluster of reads."""
