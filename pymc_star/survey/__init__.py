"""What a survey design says about the variance of a total."""
