"""The passes of the adaptive fit under a family, whose values are judged under the widest honest model."""
