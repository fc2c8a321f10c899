"""Missing responses: complete the data, analyse each completed set, and pool the results."""
