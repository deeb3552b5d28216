"""Operators from a user's function or model, and their means over batches."""
