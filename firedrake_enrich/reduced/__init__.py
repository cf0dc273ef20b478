"""Learns a reduced basis from the designs that it solves on the mesh, and says when that basis is enough."""
