"""Pickled marginal means of release 0.3.0 name this class, so it must keep its name and place."""

from __future__ import annotations


class Transform:
    """What such means held in place of the fit's transformation."""
