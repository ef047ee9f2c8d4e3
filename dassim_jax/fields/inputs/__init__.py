"""From a dataset and tables to fields on their grids, and rows that each have a place, a value and a status."""
