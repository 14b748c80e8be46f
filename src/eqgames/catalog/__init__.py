"""The named games and their data."""
