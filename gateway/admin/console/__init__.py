"""The pages on which a tenant's own people manage its tokens."""
