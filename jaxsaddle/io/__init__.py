"""Files, the command and plots."""
