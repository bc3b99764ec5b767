"""Whether a visit converts: a logit with a random intercept for each customer. `estimation` states the model."""
