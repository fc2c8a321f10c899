"""Maximum likelihood and the adaptive estimator for responses that are not Gaussian in the linear predictor."""
