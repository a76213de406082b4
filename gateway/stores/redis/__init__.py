"""Redis as the shared limiter and token cache: alone, behind Sentinel, or as a Cluster."""
