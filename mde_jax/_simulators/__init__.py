"""Running simulators. Child processes import from here, so nothing is imported in advance."""
