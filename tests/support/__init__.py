"""Real servers, nodes and clients for the tests. docs/development.md has an overview."""
