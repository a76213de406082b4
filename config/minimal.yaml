# One service behind tokens, with nothing else to install.
# GET, HEAD and OPTIONS need the scope `read`; every other method needs `admin:write`.

upstreams:
  app:
    url: http://127.0.0.1:3000

routes:
  - path: /**
    upstream: app
