"""The file format of saved results, and its migrations."""
