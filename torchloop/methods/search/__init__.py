"""Best states by minimum cuts, by matchings, by integer programs and by local search."""
