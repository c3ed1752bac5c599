"""What only uses draws: how well they mix, and the futures that follow from them."""
