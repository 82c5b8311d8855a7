"""Noisy Boolean circuits with latches: programs so plain that tens of thousands can be scored in a second."""
