"""Games in which each player sees a signal that the others do not."""
