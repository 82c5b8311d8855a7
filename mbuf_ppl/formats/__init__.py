"""Worlds and logs, in and out, and the bridges to other libraries."""
