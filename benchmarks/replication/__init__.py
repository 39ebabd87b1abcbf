"""One module for each kind of experiment in the paper; paper.py runs them."""
