"""Ridge regression on encoded rows: dual, primal and iterative, with leave-one-out. Private."""
