"""Improving one program: edits to its text, and the fitting of its probabilities."""
