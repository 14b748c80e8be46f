"""The one compiled loop, and what it carries and returns."""
