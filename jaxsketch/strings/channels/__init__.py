"""The random edits that turn a string into a read."""
