"""The high-breakdown screen from which the efficient estimators start."""
