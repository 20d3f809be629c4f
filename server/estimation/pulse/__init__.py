"""SOC from the response to a current pulse, through a small neural network."""
