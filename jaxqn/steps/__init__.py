"""Step rules: how far to trust a curvature model."""
