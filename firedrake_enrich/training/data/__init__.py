"""What is known of the solution before training: pilot solves, their scales, and a user's data."""
