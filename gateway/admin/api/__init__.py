"""The admin API: a table of operations, one way through for all of them, and its description."""
