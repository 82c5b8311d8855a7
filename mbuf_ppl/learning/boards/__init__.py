"""A program for a simulator that shows most of its state: the things that move, and the cells that change."""
