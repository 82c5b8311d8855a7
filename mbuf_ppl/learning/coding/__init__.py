"""From a path through a flat machine to variables that have short rules."""
