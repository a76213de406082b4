# Routes and scopes taken from the service's own description.

upstreams:
  library: http://127.0.0.1:3000

routes:
  # Offers /v1/books and so on. A path or a method that the description lacks is a 404.
  - path: /v1/**
    upstream: library
    strip_prefix: /v1
    openapi: descriptions/library.yaml

  # No operation becomes public by itself. A route of your own replaces the one described.
  - path: /v1/opening-hours
    upstream: library
    strip_prefix: /v1
    methods: [GET]
    public: true
