"""The record of a fit, and the tables and notes that follow directly from it."""
