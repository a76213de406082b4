"""Lets `python -m gateway` stand in for the `gateway` command."""

from gateway.cli.main import main

main()
