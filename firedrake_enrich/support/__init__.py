"""What every layer needs of MPI and Firedrake: failing together, noticing changes, and private names."""
