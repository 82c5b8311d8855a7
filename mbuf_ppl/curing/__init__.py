"""Hibbard's cure in a simulator, from `reset`, `step` and a few labels: a program, and a reward on its states."""
