"""What all packages share: units, lattices, the `System`, statistics, ranks and JAX kernels."""
