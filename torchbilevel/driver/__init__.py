"""The one loop that runs every method, with its callbacks and saved states."""
