"""The search for the most probable program: equation (3)."""
