# Several nodes behind a load balancer that ends TLS. Run `gateway migrate` before the first start.
# Secrets come from the environment here. ${file:/run/secrets/name} reads a mounted one instead.

listen: 0.0.0.0:8080
workers: auto
data_dir: /var/lib/gateway     # this node's audit spool, which must outlive the process
database: ${DATABASE_URL}
redis: ${REDIS_URL}
trusted_proxies: [10.0.0.0/8]  # the balancer, so that allow-lists see the client's address

shutdown:
  delay: 5s  # time for the balancer to see /readyz fail
  grace: 20s

admin:
  listen: 0.0.0.0:8081
  token: ${GATEWAY_ADMIN_TOKEN}
  public_url: https://console.example.com
  api_url: https://api.example.com
  oidc:
    issuer: https://login.example.com
    client_id: gateway-console
    client_secret: ${OIDC_CLIENT_SECRET}
    require_mfa: true

metrics:
  listen: 0.0.0.0:9464  # keep this port inside your network

limits:
  token: 600/minute burst 100
  tenant: 6000/minute
  on_redis_error: local  # stay up, and count in each worker meanwhile

audit:
  archive: s3://example-audit/gateway  # without an archive, rows stay in PostgreSQL for ever
  s3:
    region: eu-west-1
    access_key_id: ${S3_ACCESS_KEY_ID}
    secret_access_key: ${S3_SECRET_ACCESS_KEY}

upstreams:
  api:
    url:
      - http://api-1.internal:3000
      - http://api-2.internal:3000
    health: {path: /healthz}
    headers:
      Authorization: Bearer ${UPSTREAM_KEY}  # so that the service can refuse all but the gateway

routes:
  - host: "{tenant}.api.example.com"
    path: /**
    upstream: api
