"""Every figure. Import these modules only when one is drawn, since matplotlib is slow to load."""
