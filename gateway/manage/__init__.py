"""Every change to tenants, tokens and users: permission, transaction, event, cache."""
