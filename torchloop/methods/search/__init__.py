"""Best states by minimum cuts, by matchings and by local search."""
