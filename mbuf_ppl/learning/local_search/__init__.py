"""Local search from one program: edits to its text, and EM for its probabilities."""
