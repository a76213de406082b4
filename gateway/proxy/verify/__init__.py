"""Decisions for other proxies and services, which do the forwarding themselves."""
