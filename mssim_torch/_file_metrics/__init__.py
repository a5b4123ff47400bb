"""Scores of decoded files by name, for the command and `evaluate`, in bands of rows."""
