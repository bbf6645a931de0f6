"""The generalized model's likelihood and solver. Arrays only."""
