"""The `gateway` command. Each module imports heavy libraries only once its command runs."""
