"""The command line: a thin layer that reads files and prints the library's results."""
