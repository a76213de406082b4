"""The admin API and the console, both thin over `manage`."""
