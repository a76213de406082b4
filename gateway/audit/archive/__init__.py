"""The cold archive: its files, where they are kept, and the job that fills it."""
