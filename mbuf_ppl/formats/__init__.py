"""Worlds and logs, in and out."""
