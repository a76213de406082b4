# Two services that know nothing of tokens, offered to many customers.

scopes:
  read-events: List and read events
  write-events: Create and change events
  live-events: Follow events over a WebSocket
  read-reports: Download reports

upstreams:
  events: http://127.0.0.1:3000
  reports: http://127.0.0.1:3001/api  # a base path goes in front of each request's path

routes:
  # {tenant} must be the token's own tenant. Anyone else gets a 404.
  - path: /v1/{tenant}/events/**
    upstream: events
    scopes:
      GET: read-events
      POST: write-events
      PATCH: write-events
      UPGRADE: live-events  # needed as well as GET's
    max_body: 1MB
    cors:
      origins: [https://app.example.com]

  # The service sees /api/reports/..., and finds the tenant in X-Gateway-Tenant.
  - path: /v1/{tenant}/reports/**
    upstream: reports
    strip_prefix: /v1/{tenant}
    methods: [GET]
    scopes: read-reports
    flag: reports.enabled  # gateway tenant flag acme reports.enabled on
    cost: 5

  # A link for a spreadsheet, which can send no header. It takes only tokens made with
  # --allow-query, and --resource report=42 ties one to a single report.
  - path: /v1/{tenant}/reports/{report}.csv
    upstream: reports
    strip_prefix: /v1/{tenant}
    methods: [GET]
    scopes: read-reports
    flag: reports.enabled
    cost: 5
    query_token: key
    errors: csv

  - path: /status
    upstream: events
    public: true
    rate: 60/minute  # for each client address
