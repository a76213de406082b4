"""Bringing in the keys that clients already have: file, then entries, then tokens."""
