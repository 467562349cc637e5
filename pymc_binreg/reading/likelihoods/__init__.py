"""One module for each family of outcomes. `table.py` lists them."""
