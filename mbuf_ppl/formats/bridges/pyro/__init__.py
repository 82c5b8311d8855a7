"""Pyro: a step function as a model, and a model as a program or a distribution."""
