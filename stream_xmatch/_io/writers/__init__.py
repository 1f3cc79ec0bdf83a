"""Result tables, written to files."""
