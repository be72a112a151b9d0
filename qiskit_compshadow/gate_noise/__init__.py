"""The noise of the user's own gates: predicting it, twirling it, learning it and scaling it."""
