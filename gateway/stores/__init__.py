"""The database, the token cache and the limiter, each embedded or shared."""
