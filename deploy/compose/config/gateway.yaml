# Changes to this file take effect by themselves. The image sets the listen addresses.
workers: auto
data_dir: /gateway/data
database: ${DATABASE_URL}
redis: ${REDIS_URL}

admin:
  token: ${GATEWAY_ADMIN_TOKEN}

audit:
  archive: /gateway/data/archive

upstreams:
  service:
    url: http://service

routes:
  - path: /**
    upstream: service
