"""The alignment recursion, and the searches and fits that rest on it."""
