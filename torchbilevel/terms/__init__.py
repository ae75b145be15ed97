"""One file a term. Each holds what users write, and its flat form with the mathematics that solvers ask for."""
