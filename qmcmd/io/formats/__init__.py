"""What ASE's readers miss or misread: one module for each family of formats."""
