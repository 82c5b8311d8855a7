"""A model compiled to kernels: simulation, likelihood, filtering and smoothing."""
