"""A model as plain data: its variables, and a table of channels whose rates are trees."""
