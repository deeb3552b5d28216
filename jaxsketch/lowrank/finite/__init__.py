"""Factors over a finite field or the Boolean semiring."""
