# One node on the embedded stores. Add `database`, `redis` and `workers` to grow beyond that.
listen: 0.0.0.0:8080
data_dir: /var/lib/gateway

upstreams:
  service:
    url: http://127.0.0.1:3000

routes:
  - path: /**
    upstream: service
