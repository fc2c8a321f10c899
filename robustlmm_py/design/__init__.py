"""From the user's frame to arrays. pandas and patsy stop here."""
