"""Binding by labels: the program, and the rule for each of a designer's quantities, that equation (3) prefers."""
