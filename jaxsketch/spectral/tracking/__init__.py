"""The traces of a slowly changing sequence of matrices."""
