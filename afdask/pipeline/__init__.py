"""The steps of each command, in order. Each step's outcome is saved as it finishes, so a command can resume."""
