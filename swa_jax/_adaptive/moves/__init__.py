"""The ways to choose where a descent lands, each in its own file. `portfolio.py` lists them."""
