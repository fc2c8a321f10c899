"""What users bring (frames, formulas, arrays), read into a checked `Problem`. patsy ends here."""
