"""What watches the learner: the cost beside K alone's, evidence against the model, and the decision to fall back."""
