"""What a mesh says: its cells, boundary and holes, points to sample, and finer meshes. No torch."""
