"""Rules, the bases at their points, and the choice of their degree. No torch."""
