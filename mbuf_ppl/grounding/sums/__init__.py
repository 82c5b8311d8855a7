"""Binding by labels that are numbers: a utility as a weighted sum of terms on a program's variables."""
