"""The rules, with no I/O and with time passed in."""
