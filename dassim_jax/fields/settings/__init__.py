"""What the user asked for. It knows nothing of the error models that carry it out."""
