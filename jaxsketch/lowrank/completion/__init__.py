"""Predicting the missing entries of a table, by variational Bayes."""
