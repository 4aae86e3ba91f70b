"""How a solve runs: tracing, caching, batching and derivatives."""
