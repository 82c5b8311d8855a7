"""Bridges to other libraries, each of which is imported only when its bridge is used."""
