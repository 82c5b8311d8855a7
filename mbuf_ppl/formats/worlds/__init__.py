"""Worlds as files: `.dbn`, `.pomdp` and `.py`."""
