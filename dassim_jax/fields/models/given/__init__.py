"""A covariance of the user's own: how it fits the background, and its error model."""
