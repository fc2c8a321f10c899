"""The passes of the adaptive fit for a Gaussian response, whose weighted model is solved exactly."""
