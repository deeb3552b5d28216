"""Kernel matrices, and the form in which their points reach the kernel."""
