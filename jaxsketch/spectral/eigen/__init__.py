"""The ends of a spectrum: SVDs, eigenpairs and norms."""
