"""With this folder on PYTHONPATH, a request that has X-API-Key meets a bug that quotes it."""

from gateway.core import credentials

_sort_credentials = credentials.sort_credentials


def _fail_on_api_key(authorization, api_key, *rest):
    if api_key:
        raise RuntimeError(f"A planted bug: {authorization!r} {api_key.decode()}")
    return _sort_credentials(authorization, api_key, *rest)


credentials.sort_credentials = _fail_on_api_key
