"""Specifications, their binding to a model, and equation (4)."""
