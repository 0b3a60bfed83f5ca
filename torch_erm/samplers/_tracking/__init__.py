"""Weighs each example's gradient at the model's output, so that the user's loss stays as it is."""
