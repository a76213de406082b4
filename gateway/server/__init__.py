"""Runs the parts as a service: listeners, workers, signals, reloads, metrics and logs."""
