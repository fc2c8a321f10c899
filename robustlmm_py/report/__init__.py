"""Documents about fits: the summary, a comparison, and the HTML report."""
