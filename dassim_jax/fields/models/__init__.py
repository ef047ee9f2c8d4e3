"""The error models, one a file or folder. `interface` says what the pipeline asks of each."""
