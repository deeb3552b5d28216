"""A user's function as a jaxpr: staging it, comparing it, and counting its cost."""
