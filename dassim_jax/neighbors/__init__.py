"""Searches among scattered points, in coordinates where distance is Euclidean. They know nothing about grids."""
