"""One geometry in, one measurement out, on one rank or many."""
