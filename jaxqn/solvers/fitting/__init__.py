"""What `curve_fit` adds to least squares: its data, its start and its errors."""
