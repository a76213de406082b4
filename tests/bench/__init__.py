"""`make bench`. Each `bench_*.py` module here registers scenarios; see scenarios.py."""
