"""Bearer JWTs. Imported only when `auth.jwt` is set, since joserfc is slow to load."""
