"""How does a constrained solve begin? It takes primal-dual Newton steps, which end most solves."""
