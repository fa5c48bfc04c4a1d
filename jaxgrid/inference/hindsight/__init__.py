"""What really happened: whole histories given all the data, and how well a model explains them."""
