"""What every call passes through: checks, precision, meshes, pytrees, compilation and former names."""
