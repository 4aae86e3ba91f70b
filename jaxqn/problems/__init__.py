"""What is minimised? Here are the objective functions, with their derivatives and bounds."""
