"""What a fit offers, in the user's own names, units and row order."""
