"""The paper's family: S, tau and MM estimators, on couples or on whole groups."""
