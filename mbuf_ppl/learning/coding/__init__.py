"""State assignment: from a path through an HMM's states to several variables that have short rules."""
