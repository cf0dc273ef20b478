"""All that differs between steady problems and those in time, on the mesh and on a reduced basis."""
