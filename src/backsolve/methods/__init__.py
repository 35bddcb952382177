"""The solvers. They see a problem only through the contracts of `inverse`."""
