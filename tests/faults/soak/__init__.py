"""The seeded fault run: two nodes of two workers, with each part killed, frozen and restarted."""
