"""Where games come from: files and OpenSpiel."""
