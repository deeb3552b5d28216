"""Close strands: one model of a family's strands, their weights and the errors of their reads."""
