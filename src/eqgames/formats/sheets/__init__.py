"""Two-player games as spreadsheets save them."""
