"""The orbitals in the determinants: bands in a cell, atom-centred functions in a molecule."""
