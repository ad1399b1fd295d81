"""Local observables of a walker, and the accumulators that average them."""
