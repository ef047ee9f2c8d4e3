"""The analysis file, the feedback table, the summary and the pictures."""
