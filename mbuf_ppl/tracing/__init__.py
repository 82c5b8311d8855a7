"""Running a user's Python function on all of its inputs at once."""
