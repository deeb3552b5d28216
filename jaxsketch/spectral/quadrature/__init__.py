"""Functions of a matrix by Lanczos quadrature: log-determinants, tr f(A), densities and f(A) v."""
