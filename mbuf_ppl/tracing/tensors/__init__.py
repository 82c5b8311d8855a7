"""Symbolic execution of torch code: each element of a tensor is a decision diagram, so one run covers many paths.

This stays beside enumeration in concrete runs for what `experiments/pyro_import.py` shows. A vectorised world of 100
variables is proven exact, where probing alone only checks it, in about ten times as long. And a lock that opens at one
of 2^17 combinations is imported rightly, where probing alone misses it.
"""
