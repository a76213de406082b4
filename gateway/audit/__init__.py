"""The audit trail: spool, delivery, queries, usage figures and the archive."""
