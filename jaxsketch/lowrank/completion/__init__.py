"""Predicting the gaps of a table, by variational Bayes."""
