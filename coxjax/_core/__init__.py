"""Pure JAX: scans, risk sets, tie rules and the likelihood."""
